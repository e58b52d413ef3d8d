package stream

import (
	"bytes"
	"errors"
	"io"

	"github.com/rdcfs/rdcfs/codec/internal/rle"
)

// guessLimit is the plain text after which a format counts as fitting.
const guessLimit = 64 << 20

var errHeadEnds = errors.New("the head of the stream ends")

// Guess returns the options under which a stream decodes, the likeliest first.
//
// If whole is true, head is the entire stream. Otherwise it is the start, and
// needs to be 64 KiB or so for the answer to mean much.
func Guess(head []byte, whole bool) []Options {
	var fitting []Options
	for _, o := range []Options{
		{Format: RDC}, {Format: RDC32}, {Format: RLW},
		{Format: LZW, Bits: 14}, {Format: LZW, Bits: 13}, {Format: LZW, Bits: 12},
		{Format: LZWFixed, Bits: 12}, {Format: LZWFixed, Bits: 13}, {Format: LZWFixed, Bits: 14},
	} {
		if decodes(head, whole, o) {
			fitting = append(fitting, o)
		}
	}
	// Without its end mark, a short RLE stream looks like any even number of bytes.
	ends := !whole || len(head)%2 == 1
	if o := (Options{Format: RLE}); ends && rle.Plausible(head) && decodes(head, whole, o) {
		fitting = append(fitting, o)
	}
	return fitting
}

func decodes(head []byte, whole bool, o Options) bool {
	var src io.Reader = bytes.NewReader(head)
	if !whole {
		src = io.MultiReader(src, headEnd{})
	}
	r, err := NewReader(src, o)
	if err == nil {
		_, err = io.Copy(io.Discard, io.LimitReader(r, guessLimit))
	}
	return err == nil || errors.Is(err, errHeadEnds)
}

// headEnd tells the end of the head from the end of the stream.
type headEnd struct{}

func (headEnd) Read([]byte) (int, error) { return 0, errHeadEnds }
