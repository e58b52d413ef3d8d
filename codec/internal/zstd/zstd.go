// Package zstd codes a block as one Zstandard frame without a checksum.
package zstd

import (
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
)

const (
	maxBlock = 16384
	// slack lets the library use its fast copies, and holds a frame that grew.
	slack = 256
)

// The library appends to its output, so both directions work in a scratch
// buffer and leave the caller's bounds to one copy.
type (
	encoder struct {
		frames  *zstd.Encoder
		scratch [maxBlock + slack]byte
	}
	decoder struct {
		frames  *zstd.Decoder
		scratch [maxBlock + slack]byte
	}
)

// The pools hold state for the calls in flight and give it up when idle.
var (
	encoders = sync.Pool{New: func() any { return new(encoder) }}
	decoders = sync.Pool{New: func() any { return new(decoder) }}
)

// Encode codes src into dst and returns the coded length, or 0 if dst is too short.
func Encode(dst, src []byte) (int, error) {
	e := encoders.Get().(*encoder)
	defer encoders.Put(e)
	if e.frames == nil {
		frames, err := zstd.NewWriter(nil,
			zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(maxBlock),
			zstd.WithLowerEncoderMem(true),
			zstd.WithEncoderCRC(false),
			zstd.WithSingleSegment(true))
		if err != nil {
			return 0, fmt.Errorf("start the zstd encoder: %w", err)
		}
		e.frames = frames
	}
	frame := e.frames.EncodeAll(src, e.scratch[:0])
	if len(frame) > len(dst) {
		return 0, nil
	}
	return copy(dst, frame), nil
}

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	d := decoders.Get().(*decoder)
	defer decoders.Put(d)
	if d.frames == nil {
		frames, err := zstd.NewReader(nil,
			zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxMemory(maxBlock),
			zstd.WithDecodeAllCapLimit(true))
		if err != nil {
			return 0, fmt.Errorf("start the zstd decoder: %w", err)
		}
		d.frames = frames
	}
	plain, err := d.frames.DecodeAll(src, d.scratch[:0])
	switch {
	case err != nil:
		return 0, fault.At(0, "bad zstd frame: "+err.Error())
	case len(plain) == 0:
		return 0, fault.At(0, "the zstd frame is empty or cut short")
	case len(plain) > len(dst):
		return 0, fault.At(0, fault.TooLong)
	}
	return copy(dst, plain), nil
}
