package stream

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/fault"
	"github.com/rdcfs/rdcfs/codec/internal/input"
)

// framing is the layout of Ed Ross's TESTRDC program:
//
//	length block  length block  ...  0
//
// A length is signed, little-endian, and negative before a stored block.
type framing struct {
	codec      codec.Codec
	lengthSize int
}

// longestCoded is a full RDC block of nothing but literals. Our own blocks
// always shrink, but another encoder's need not.
const longestCoded = codec.BlockSize * 9 / 8

func (f framing) length(p []byte) int {
	if f.lengthSize == 2 {
		return int(int16(binary.LittleEndian.Uint16(p)))
	}
	return int(int32(binary.LittleEndian.Uint32(p)))
}

func (f framing) putLength(p []byte, n int) {
	for i := range f.lengthSize {
		p[i] = byte(n >> (8 * i))
	}
}

func abs(n int) int { return max(n, -n) }

// extend returns p with n more bytes of any value.
func extend(p []byte, n int) []byte { return slices.Grow(p, n)[:len(p)+n] }

// encode frames b.plain into b.coded.
func (f framing) encode(b *batch) {
	for block := range slices.Chunk(b.plain, codec.BlockSize) {
		start := len(b.coded)
		b.coded = extend(b.coded, f.lengthSize+len(block))
		var n int
		if _, n, b.err = f.codec.Encode(b.coded[start+f.lengthSize:], block); b.err != nil {
			return
		}
		f.putLength(b.coded[start:], n)
		b.coded = b.coded[:start+f.lengthSize+abs(n)]
	}
}

// decode turns the whole frames in b.coded into b.plain.
func (f framing) decode(b *batch) {
	for at := 0; at < len(b.coded); {
		n, start := f.length(b.coded[at:]), len(b.plain)
		at += f.lengthSize
		b.plain = extend(b.plain, codec.BlockSize)
		size, err := f.codec.Decode(b.plain[start:], b.coded[at:], n)
		b.plain = b.plain[:start+size]
		if err != nil {
			b.err = fault.Shift(err, b.offset+int64(at))
			return
		}
		at += abs(n)
	}
}

type frameEncoder struct {
	framing
	w       io.Writer
	queue   queue
	filling *batch
}

func (e *frameEncoder) write(p []byte) error {
	const batchSize = batchBlocks * codec.BlockSize
	for len(p) > 0 {
		if e.filling == nil {
			if e.queue.full() {
				if err := e.writeOldest(); err != nil {
					return err
				}
			}
			e.filling = e.queue.fresh()
		}
		n := min(len(p), batchSize-len(e.filling.plain))
		e.filling.plain, p = append(e.filling.plain, p[:n]...), p[n:]
		if len(e.filling.plain) == batchSize {
			e.queue.start(e.filling, e.encode)
			e.filling = nil
		}
	}
	return nil
}

func (e *frameEncoder) writeOldest() error {
	b := e.queue.next()
	if b.err != nil {
		return b.err
	}
	return writeAll(e.w, b.coded)
}

func (e *frameEncoder) finish() error {
	if e.filling != nil {
		e.queue.start(e.filling, e.encode)
	}
	for !e.queue.empty() {
		if err := e.writeOldest(); err != nil {
			return err
		}
	}
	return writeAll(e.w, make([]byte, e.lengthSize))
}

type frameDecoder struct {
	framing
	in    *input.Reader
	queue queue
	ended bool // a batch in the queue carries the last error
}

func (d *frameDecoder) Next() ([]byte, error) {
	for !d.ended && !d.queue.full() {
		b := d.queue.fresh()
		b.offset = d.in.Offset()
		for i := 0; i < batchBlocks && b.err == nil; i++ {
			b.coded, b.err = d.appendFrame(b.coded)
		}
		d.ended = b.err != nil
		d.queue.start(b, d.decode)
	}
	b := d.queue.next()
	return b.plain, b.err
}

// appendFrame appends a whole frame to frames, or nothing.
func (d *frameDecoder) appendFrame(frames []byte) ([]byte, error) {
	offset, start := d.in.Offset(), len(frames)
	frames = extend(frames, d.lengthSize)
	if err := d.in.Fill(frames[start:]); err != nil {
		return frames[:start], err
	}
	n := d.length(frames[start:])
	if n == 0 {
		return frames[:start], d.in.End()
	}
	if n > longestCoded || n < -codec.BlockSize {
		return frames[:start], fault.At(offset, fmt.Sprintf("a block length of %d is out of range", n))
	}
	frames = extend(frames, abs(n))
	if err := d.in.Fill(frames[start+d.lengthSize:]); err != nil {
		return frames[:start], err
	}
	return frames, nil
}
