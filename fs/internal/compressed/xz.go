package compressed

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"

	"github.com/ulikunitz/xz"
)

func openXZ(r *bufio.Reader) (io.Reader, error) { return xz.NewReader(&xzGuard{in: r}) }

// xzGuard holds an xz stream to maxWindow, since the decoder allocates whatever
// each block's header asks for. It reads such a header in two parts, its length
// and then the rest, and the header's checksum tells that from any other read.
type xzGuard struct {
	in   *bufio.Reader
	last byte
}

func (g *xzGuard) ReadByte() (byte, error) { return g.in.ReadByte() }

func (g *xzGuard) Read(dst []byte) (int, error) {
	if g.last != 0 && len(dst) == 4*int(g.last)+3 {
		if rest, err := g.in.Peek(len(dst)); err == nil && xzWindow(append([]byte{g.last}, rest...)) > maxWindow {
			return 0, errWindow
		}
	}
	n, err := g.in.Read(dst)
	if n > 0 {
		g.last = dst[n-1]
	}
	return n, err
}

// xzWindow returns the window that a block's header asks for, or 0 if it is no such header.
func xzWindow(header []byte) int64 {
	body, sum := header[:len(header)-4], header[len(header)-4:]
	if crc32.ChecksumIEEE(body) != binary.LittleEndian.Uint32(sum) {
		return 0
	}
	// Each of two flags announces a size. The filter's id and the length of its settings follow.
	fields := body[2:]
	for _, present := range []bool{body[1]&0x40 != 0, body[1]&0x80 != 0, true, true} {
		if _, n := binary.Uvarint(fields); present && n > 0 {
			fields = fields[n:]
		}
	}
	if onlyFilter := body[1]&3 == 0; !onlyFilter || len(fields) == 0 {
		return 0 // the decoder refuses these
	}
	return int64(2|fields[0]&1) << (fields[0]&0x3f/2 + 11)
}
