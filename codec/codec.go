// Package codec compresses blocks of up to 16 KiB, each on its own, in buffers
// that the caller supplies.
//
// A block travels with a signed length: n > 0 means n coded bytes, and n < 0
// means -n bytes stored as they are. A block of 18 bytes or fewer, or one that
// does not shrink, is stored, so coding never makes a block longer.
//
// All methods are safe for concurrent use and allocate nothing per block. For
// whole files and streams, see [github.com/rdcfs/rdcfs/codec/stream].
package codec

import (
	"fmt"
	"strings"
)

// BlockSize is the most plain bytes that one block holds.
const BlockSize = 16384

// Codec names a way to code blocks. Its numbers are stored on disk and never
// change. The zero value is not a codec.
type Codec uint8

// The codecs.
const (
	RDC    Codec = 1 // Ross Data Compression: the fastest, and the default
	RDCMax Codec = 2 // the RDC format, searched hard for the smallest parse
	LZW    Codec = 3 // Lempel-Ziv-Welch, with codes of 9 to 14 bits
	RLW    Codec = 4 // run-length coding, then LZW
	RLE    Codec = 5 // pairs of a count and a byte
	Auto   Codec = 6 // the smallest of RDC, LZW and RLW for each block
	Zstd   Codec = 7 // one Zstandard frame for each block
	None   Codec = 8 // every block is stored
)

var names = [...]string{
	RDC: "rdc", RDCMax: "rdc-max", LZW: "lzw", RLW: "rlw",
	RLE: "rle", Auto: "auto", Zstd: "zstd", None: "none",
}

// All returns every codec, in the order of their numbers.
func All() []Codec {
	return []Codec{RDC, RDCMax, LZW, RLW, RLE, Auto, Zstd, None}
}

// Parse returns the codec with the given name, in any letter case. Its error
// lists the valid names.
func Parse(name string) (Codec, error) {
	for _, c := range All() {
		if strings.EqualFold(name, names[c]) {
			return c, nil
		}
	}
	return 0, fmt.Errorf("unknown codec %q; choose one of %s", name, strings.Join(names[RDC:], ", "))
}

// Valid reports whether c is one of the codecs.
func (c Codec) Valid() bool {
	return c >= RDC && int(c) < len(names)
}

// String returns the name that [Parse] accepts.
func (c Codec) String() string {
	if !c.Valid() {
		return fmt.Sprintf("codec(%d)", uint8(c))
	}
	return names[c]
}

// MarshalText returns the codec's name, or an error if c is not valid.
func (c Codec) MarshalText() ([]byte, error) {
	if !c.Valid() {
		return nil, c.errUnknown()
	}
	return []byte(names[c]), nil
}

// UnmarshalText sets c to the codec that text names, as [Parse] does.
func (c *Codec) UnmarshalText(text []byte) error {
	parsed, err := Parse(string(text))
	if err != nil {
		return err
	}
	*c = parsed
	return nil
}

func (c Codec) errUnknown() error {
	return fmt.Errorf("unknown codec number %d", uint8(c))
}
