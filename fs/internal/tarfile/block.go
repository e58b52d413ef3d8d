package tarfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
)

// BlockSize is the unit of an archive. Each header is one block, and data is padded to whole ones.
const BlockSize = 512

// EndMarkerSize is how many zeros end an archive.
const EndMarkerSize = 2 * BlockSize

// Padding is how many zeros follow that much data.
func Padding(size int64) int64 { return -size & (BlockSize - 1) }

type block [BlockSize]byte

// span is the position of a field in a header.
type span struct{ start, end int }

var (
	nameField     = span{0, 100}
	modeField     = span{100, 108}
	sizeField     = span{124, 136}
	checksumField = span{148, 156}
	linkField     = span{157, 257}
)

const kindOffset = 156

// The kinds of member that archive/tar has no name for.
const (
	kindSunRecords   = 'X'
	kindListedDir    = 'D'
	kindLabel        = 'V'
	kindContinuation = 'M'
)

func (b *block) field(s span) []byte { return b[s.start:s.end] }

// checksum is the sum of the bytes, with spaces in place of its own.
func (b *block) checksum() int64 {
	// Four bytes at a time, each into 16 bits of its own.
	const evenBytes = 0x00ff00ff00ff00ff
	var lanes uint64
	for i := 0; i < BlockSize; i += 8 {
		word := binary.LittleEndian.Uint64(b[i:])
		lanes += word&evenBytes + word>>8&evenBytes
	}
	sum := int64(lanes&0xffff + lanes>>16&0xffff + lanes>>32&0xffff + lanes>>48)
	for _, c := range b.field(checksumField) {
		sum += ' ' - int64(c)
	}
	return sum
}

func (b *block) intact() bool {
	want, err := parseNumber(b.field(checksumField))
	sum := b.checksum()
	if err == nil && sum != want {
		// Old tars took the bytes as signed.
		for _, c := range b {
			sum -= int64(c&0x80) << 1
		}
	}
	return err == nil && sum == want
}

// seal sets a header's kind, and makes its checksum right.
func (b *block) seal(kind byte) {
	b[kindOffset] = kind
	b.putOctal(checksumField, b.checksum())
}

func (b *block) putOctal(s span, n int64) {
	field := b.field(s)
	field[len(field)-1] = 0
	for i := len(field) - 2; i >= 0; i, n = i-1, n>>3 {
		field[i] = '0' + byte(n&7)
	}
}

// StartsWithHeader reports whether data starts as an archive with members does.
func StartsWithHeader(data []byte) bool { return len(data) >= BlockSize && (*block)(data).intact() }

// parseNumber reads octal digits or, after a set top bit, base 256. No size or offset is negative.
func parseNumber(field []byte) (int64, error) {
	if field[0]&0x80 == 0 {
		digits, _, _ := bytes.Cut(bytes.Trim(field, " \x00"), []byte{0})
		n, err := strconv.ParseUint("0"+string(digits), 8, 63)
		if err != nil {
			return 0, damaged(fmt.Sprintf("%q is no number", digits))
		}
		return int64(n), nil
	}
	n := int64(field[0] & 0x7f)
	for _, c := range field[1:] {
		if n > math.MaxInt64>>8 {
			return 0, damaged("a number is out of range")
		}
		n = n<<8 | int64(c)
	}
	return n, nil
}

func parseDecimal(text string) (int64, error) {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, damaged(fmt.Sprintf("%.40q is no number", text))
	}
	return int64(n), nil
}
