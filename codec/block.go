package codec

import (
	"fmt"
	"io"
	"sync"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
	"github.com/rdcfs/rdcfs/codec/internal/lzw"
	"github.com/rdcfs/rdcfs/codec/internal/rdc"
	"github.com/rdcfs/rdcfs/codec/internal/rle"
	"github.com/rdcfs/rdcfs/codec/internal/rlw"
	"github.com/rdcfs/rdcfs/codec/internal/zstd"
)

// alwaysStored is the longest block that no codec tries to shrink.
const alwaysStored = 18

// ErrCorrupt matches, under [errors.Is], every error that coded data causes.
// That includes a block whose plain text is longer than the buffer for it.
var ErrCorrupt = fault.ErrCorrupt

// Encode codes src, at most [BlockSize] bytes, into dst, which must be at least
// as long as src and must not overlap it. It may write to all of dst[:len(src)].
//
// If n > 0, dst holds n coded bytes. If n < 0, dst holds a copy of the -n bytes
// of src. Only an empty src gives n == 0.
//
// The block decodes with used. That is RDC, LZW or RLW if c is [Auto], and
// otherwise c.
func (c Codec) Encode(dst, src []byte) (used Codec, n int, err error) {
	switch {
	case !c.Valid():
		return 0, 0, c.errUnknown()
	case len(src) > BlockSize:
		return 0, 0, fmt.Errorf("a block holds at most %d bytes, not %d", BlockSize, len(src))
	case len(dst) < len(src):
		return 0, 0, fmt.Errorf("%w: %d bytes for a block of %d", io.ErrShortBuffer, len(dst), len(src))
	}
	used = c
	if c == Auto {
		used = RDC
	}
	if len(src) > alwaysStored {
		// Every encoder returns 0 when its output does not fit.
		room := dst[:len(src)-1]
		switch c {
		case RDC:
			n = rdc.Encode(room, src)
		case RDCMax:
			n = rdc.EncodeMax(room, src)
		case LZW:
			n = lzw.Encode(room, src)
		case RLW:
			n = rlw.Encode(room, src)
		case RLE:
			n = rle.Encode(room, src)
		case Auto:
			used, n = encodeSmallest(room, src)
		case Zstd:
			n, err = zstd.Encode(room, src)
		}
	}
	if err != nil {
		return 0, 0, err
	}
	if n == 0 {
		n = -copy(dst, src)
	}
	return used, n, nil
}

var trials = sync.Pool{New: func() any { return new([BlockSize]byte) }}

// encodeSmallest gives a tie to the codec that decodes faster.
func encodeSmallest(dst, src []byte) (used Codec, n int) {
	trial := trials.Get().(*[BlockSize]byte)
	defer trials.Put(trial)

	used, room := RDC, len(dst)
	if n = rdc.Encode(dst, src); n > 0 {
		room = n - 1
	}
	if m := lzw.Encode(trial[:room], src); m > 0 {
		used, n, room = LZW, copy(dst, trial[:m]), m-1
	}
	// Without a run to remove, RLW is LZW behind one more byte.
	if rlw.HasRun(src) {
		if m := rlw.Encode(trial[:room], src); m > 0 {
			used, n = RLW, copy(dst, trial[:m])
		}
	}
	return used, n
}

// Decode decodes the block with signed length n at the start of src into dst,
// which must not overlap it, and returns the plain length.
//
// Decode never reads past the block and never writes past len(dst), but it may
// write to the part of dst beyond the plain length. It needs no slack: a dst of
// exactly the plain length is as fast as a longer one.
//
// The formats have no checksums, so a damaged block may decode, to other bytes.
// [Auto] and [None] decode only stored blocks.
func (c Codec) Decode(dst, src []byte, n int) (int, error) {
	return c.DecodeStart(dst, src, n, BlockSize)
}

// DecodeStart is [Codec.Decode] for a caller that needs only the first want
// bytes. It may stop at any length from want on, and then misses whatever is
// wrong with the rest of the block.
func (c Codec) DecodeStart(dst, src []byte, n, want int) (int, error) {
	if !c.Valid() {
		return 0, c.errUnknown()
	}
	if n > len(src) || n < -len(src) {
		return 0, fault.At(len(src), fault.Truncated)
	}
	dst = dst[:min(len(dst), BlockSize)]
	if n <= 0 {
		if -n > len(dst) {
			return 0, fault.At(len(dst), fault.TooLong)
		}
		return copy(dst, src[:-n]), nil
	}
	src = src[:n:n] // zstd would read ahead into spare capacity
	switch c {
	case RDC, RDCMax:
		return rdc.DecodeStart(dst, src, want)
	case LZW:
		return lzw.Decode(dst, src)
	case RLW:
		return rlw.Decode(dst, src)
	case RLE:
		return rle.Decode(dst, src)
	case Zstd:
		return zstd.Decode(dst, src)
	default:
		return 0, fault.At(0, "codec "+c.String()+" has no coded blocks")
	}
}
