// Package input reads coded streams and keeps count, so that errors can say where.
package input

import (
	"errors"
	"io"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
)

const (
	bufferSize = 64 << 10
	// emptyReads is how often a source may return neither bytes nor an error.
	emptyReads = 100
)

// Reader is a buffered reader that knows its offset.
type Reader struct {
	src    io.Reader
	buf    []byte
	unread []byte
	filled int64
	err    error
}

// NewReader returns a Reader at offset 0.
func NewReader(src io.Reader) *Reader {
	return &Reader{src: src, buf: make([]byte, bufferSize)}
}

// Offset returns the number of bytes consumed.
func (r *Reader) Offset() int64 { return r.filled - int64(len(r.unread)) }

// Some consumes 1 to most bytes, which are valid until the next call.
func (r *Reader) Some(most int) ([]byte, error) {
	for tries := 0; len(r.unread) == 0; tries++ {
		if r.err != nil {
			return nil, r.err
		}
		if tries == emptyReads {
			return nil, io.ErrNoProgress
		}
		var n int
		n, r.err = r.src.Read(r.buf)
		r.unread = r.buf[:n]
		r.filled += int64(n)
	}
	p := r.unread[:min(most, len(r.unread))]
	r.unread = r.unread[len(p):]
	return p, nil
}

// Fill consumes len(p) bytes that the format requires.
func (r *Reader) Fill(p []byte) error {
	for len(p) > 0 {
		some, err := r.Some(len(p))
		if err != nil {
			return r.Unexpected(err)
		}
		p = p[copy(p, some):]
	}
	return nil
}

// Unexpected turns the end of the input into a fault. Other errors pass unchanged.
func (r *Reader) Unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return fault.At(r.Offset(), fault.Truncated)
	}
	return err
}

// End returns io.EOF if the input ends here, and otherwise a fault.
func (r *Reader) End() error {
	if _, err := r.Some(1); err != nil {
		return err
	}
	return fault.At(r.Offset()-1, fault.Trailing)
}
