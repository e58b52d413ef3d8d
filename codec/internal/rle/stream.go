package rle

import "github.com/rdcfs/rdcfs/codec/internal/input"

// StreamEncoder codes a stream of any length. Its zero value is ready.
type StreamEncoder struct {
	count int // of the run that the next call may continue
	b     byte
}

// Append codes src and appends the finished pairs to dst.
func (e *StreamEncoder) Append(dst, src []byte) []byte {
	for len(src) > 0 {
		if e.count > 0 && (e.count == maxCount || src[0] != e.b) {
			dst, e.count = append(dst, byte(e.count), e.b), 0
		}
		e.b = src[0]
		n := runLength(src, e.b, maxCount-e.count)
		e.count += n
		src = src[n:]
	}
	return dst
}

// Finish appends the end of the stream to dst.
func (e *StreamEncoder) Finish(dst []byte) []byte {
	if e.count > 0 {
		dst = append(dst, byte(e.count), e.b)
	}
	return append(dst, 0)
}

// StreamDecoder decodes a stream of any length.
type StreamDecoder struct {
	in    *input.Reader
	piece [64 << 10]byte
}

// NewStreamDecoder returns a decoder at the start of a stream.
func NewStreamDecoder(in *input.Reader) *StreamDecoder { return &StreamDecoder{in: in} }

// Next returns more plain text, valid until the next call. The last piece comes
// with an error, which is io.EOF after a count of 0 or a whole pair.
func (d *StreamDecoder) Next() ([]byte, error) {
	n := 0
	for n+maxCount <= len(d.piece) {
		p, err := d.in.Some(1)
		if err != nil {
			return d.piece[:n], err
		}
		count := int(p[0])
		if count == 0 {
			return d.piece[:n], d.in.End()
		}
		if p, err = d.in.Some(1); err != nil {
			return d.piece[:n], d.in.Unexpected(err)
		}
		fill(d.piece[n:n+count], p[0])
		n += count
	}
	return d.piece[:n], nil
}

// Plausible reports whether an encoder could have started a stream with p. Most
// data decodes as RLE, but an encoder splits a run only after 255 bytes.
func Plausible(p []byte) bool {
	for ; len(p) >= 4; p = p[2:] {
		if p[1] == p[3] && p[0] != maxCount {
			return false
		}
	}
	return true
}
