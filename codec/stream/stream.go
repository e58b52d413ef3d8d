// Package stream reads and writes compressed streams of any length in constant
// memory, in the formats of the programs that published RDC, LZW and RLE.
//
// The formats have no header and no checksum. A reader must be told the format,
// though [Guess] can often tell, and it catches only the damage that breaks the
// format's rules.
package stream

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/lzw"
)

// Format is the layout of a stream. The zero value is RDC.
type Format uint8

// The formats.
const (
	RDC      Format = iota // RDC blocks, each after a signed 16-bit length
	RDC32                  // the same with 32-bit lengths
	LZW                    // Regan's LZW, with codes that grow from 9 bits
	LZWFixed               // Nelson's LZW, with codes of one width
	RLE                    // Zigon's pairs of a count and a byte
	RLW                    // RLW blocks, each after a signed 16-bit length
)

var names = [...]string{RDC: "rdc", RDC32: "rdc32", LZW: "lzw", LZWFixed: "lzw-fixed", RLE: "rle", RLW: "rlw"}

// ParseFormat returns the format with the given name, in any letter case. Its
// error lists the valid names.
func ParseFormat(name string) (Format, error) {
	for f, known := range names {
		if strings.EqualFold(name, known) {
			return Format(f), nil
		}
	}
	return 0, fmt.Errorf("unknown format %q; choose one of %s", name, strings.Join(names[:], ", "))
}

// String returns the name that [ParseFormat] accepts.
func (f Format) String() string {
	if int(f) >= len(names) {
		return fmt.Sprintf("format(%d)", uint8(f))
	}
	return names[f]
}

const (
	fewestBits = 12
	mostBits   = 14
)

// DefaultBits returns the widest code that the format uses unless told otherwise:
// 14 for LZW, 12 for LZWFixed, and 0 for the formats that have no such choice.
func (f Format) DefaultBits() int {
	switch f {
	case LZW:
		return mostBits
	case LZWFixed:
		return fewestBits
	default:
		return 0
	}
}

// Options describe a stream. The zero value is a plain RDC stream.
type Options struct {
	Format Format
	// Bits is the widest code of the two LZW formats: 12, 13 or 14. Zero means
	// [Format.DefaultBits].
	Bits int
	// Max makes a writer of the two RDC formats search for the smallest output.
	// It makes no difference to a reader.
	Max bool
}

// Validate returns an error if the options are out of range or do not go together.
func (o Options) Validate() error {
	switch {
	case int(o.Format) >= len(names):
		return fmt.Errorf("unknown format number %d", uint8(o.Format))
	case o.Bits != 0 && o.Format.DefaultBits() == 0:
		return fmt.Errorf("bits apply to lzw and lzw-fixed, not to %v", o.Format)
	case o.Bits != 0 && (o.Bits < fewestBits || o.Bits > mostBits):
		return fmt.Errorf("bits must be 12, 13 or 14, not %d", o.Bits)
	case o.Max && o.Format != RDC && o.Format != RDC32:
		return fmt.Errorf("max applies to rdc and rdc32, not to %v", o.Format)
	}
	return nil
}

func (o Options) variant() lzw.Variant {
	return lzw.Variant{Fixed: o.Format == LZWFixed, Bits: uint(cmp.Or(o.Bits, o.Format.DefaultBits()))}
}

func (o Options) framing() framing {
	f := framing{codec: codec.RDC, lengthSize: 2}
	if o.Format == RDC32 {
		f.lengthSize = 4
	}
	if o.Format == RLW {
		f.codec = codec.RLW
	}
	if o.Max {
		f.codec = codec.RDCMax
	}
	return f
}
