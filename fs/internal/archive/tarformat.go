package archive

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// The standard archive/tar cannot write holes, reads them only as zeros, and
// takes a stream that stops between two members for a whole one. So this
// package has its own reader and writer.

const tarBlockSize = 512

// header is the block before each member.
type header [tarBlockSize]byte

// span is the position of a field in a header.
type span struct{ start, end int }

var (
	nameField     = span{0, 100}
	modeField     = span{100, 108}
	uidField      = span{108, 116}
	gidField      = span{116, 124}
	sizeField     = span{124, 136}
	mtimeField    = span{136, 148}
	checksumField = span{148, 156}
	linkField     = span{157, 257}
	magicField    = span{257, 265}
	majorField    = span{329, 337}
	minorField    = span{337, 345}
	prefixField   = span{345, 500}

	// GNU's format has the start of a sparse map where ustar has the prefix.
	// A map's last byte says whether a block with more of it follows.
	sparseMapField  = span{386, 483}
	sparseSizeField = span{483, 495}
	sparseMoreField = span{0, 505}
)

const (
	kindOffset = 156
	ustarMagic = "ustar\x0000"
)

// The kinds of member.
const (
	kindRegular      = '0'
	kindHardLink     = '1'
	kindSymlink      = '2'
	kindCharDevice   = '3'
	kindBlockDevice  = '4'
	kindDir          = '5'
	kindFIFO         = '6'
	kindRecords      = 'x'
	kindSunRecords   = 'X'
	kindGlobal       = 'g'
	kindLongName     = 'L'
	kindLongLink     = 'K'
	kindSparse       = 'S'
	kindListedDir    = 'D'
	kindLabel        = 'V'
	kindContinuation = 'M'
)

// The pax records that are not fields of a header.
const (
	xattrPrefix      = "SCHILY.xattr."
	accessACLRecord  = "SCHILY.acl.access"
	defaultACLRecord = "SCHILY.acl.default"
	sparsePrefix     = "GNU.sparse."
)

// A record's key ends at "=", so GNU tar escapes that in attribute names.
var (
	escapeXattr   = strings.NewReplacer("%", "%25", "=", "%3D")
	unescapeXattr = strings.NewReplacer("%25", "%", "%3D", "=")
)

var errMalformed = errors.New("the tar stream is damaged")

func padding(size int64) int64 { return -size & (tarBlockSize - 1) }

func (h *header) field(s span) []byte { return h[s.start:s.end] }

func untilNUL(field []byte) string {
	field, _, _ = bytes.Cut(field, []byte{0})
	return string(field)
}

// checksums returns the sum of the bytes, and the signed sum that old tars wrote.
func (h *header) checksums() (unsigned, signed int64) {
	for i, b := range h {
		if checksumField.start <= i && i < checksumField.end {
			b = ' '
		}
		unsigned, signed = unsigned+int64(b), signed+int64(int8(b))
	}
	return unsigned, signed
}

func (h *header) valid() bool {
	sum, err := parseNumber(h.field(checksumField))
	unsigned, signed := h.checksums()
	return err == nil && (sum == unsigned || sum == signed)
}

// parseNumber reads octal digits or, after a set top bit, two's complement.
func parseNumber(field []byte) (int64, error) {
	if field[0]&0x80 == 0 {
		digits := strings.TrimSpace(untilNUL(bytes.TrimLeft(field, "\x00")))
		n, err := strconv.ParseUint("0"+digits, 8, 63)
		if err != nil {
			return 0, fmt.Errorf("%w: %q is no number", errMalformed, digits)
		}
		return int64(n), nil
	}
	n := int64(int8(field[0]<<1) >> 1)
	for _, b := range field[1:] {
		if n > math.MaxInt64>>8 || n < math.MinInt64>>8 {
			return 0, fmt.Errorf("%w: a number is too large", errMalformed)
		}
		n = n<<8 | int64(b)
	}
	return n, nil
}

func parseDecimal(text string) (int64, error) {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%w: %.40q is no number", errMalformed, text)
	}
	return int64(n), nil
}

// parseTime reads decimal seconds. Before 1970, the fraction counts backwards too.
func parseTime(text string) (time.Time, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	seconds, err := strconv.ParseInt(whole, 10, 64)
	nanoseconds, fractionErr := parseDecimal((fraction + "000000000")[:9])
	if err != nil || fractionErr != nil {
		return time.Time{}, fmt.Errorf("%w: %.40q is no time", errMalformed, text)
	}
	if strings.HasPrefix(whole, "-") {
		nanoseconds = -nanoseconds
	}
	return time.Unix(seconds, nanoseconds), nil
}

func formatTime(t time.Time) string {
	switch seconds, nanoseconds := t.Unix(), t.Nanosecond(); {
	case nanoseconds == 0:
		return strconv.FormatInt(seconds, 10)
	case seconds < 0:
		return fmt.Sprintf("-%d.%09d", -(seconds + 1), 1e9-nanoseconds)
	default:
		return fmt.Sprintf("%d.%09d", seconds, nanoseconds)
	}
}
