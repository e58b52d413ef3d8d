package compressed

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"

	"github.com/ulikunitz/xz"
)

func openXZ(r *bufio.Reader) (io.Reader, error) { return xz.NewReader(&xzGuard{in: r}) }

// xzGuard holds an xz stream to maxWindow, since the decoder allocates whatever
// each block's header asks for. It reads such a header in two parts, its length
// and then the rest, and the header's checksum tells that from any other read.
//
// The decoder also takes a stream that is cut off at such a header for a whole one.
type xzGuard struct {
	in   *bufio.Reader
	last byte
	tail [2]byte // the last bytes that were not zeros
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
	data := bytes.TrimRight(dst[:n], "\x00")
	for _, b := range data[max(len(data)-2, 0):] {
		g.tail = [2]byte{g.tail[1], b}
	}
	if footer := [2]byte{'Y', 'Z'}; errors.Is(err, io.EOF) && g.tail != footer {
		err = io.ErrUnexpectedEOF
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
