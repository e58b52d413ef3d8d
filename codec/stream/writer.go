package stream

import (
	"errors"
	"io"

	"github.com/rdcfs/rdcfs/codec/internal/lzw"
	"github.com/rdcfs/rdcfs/codec/internal/rle"
)

var errClosed = errors.New("write to a closed stream")

// An encoder is the writing half of a format.
type encoder interface {
	write(p []byte) error
	finish() error
}

// Writer compresses what is written to it. The output does not depend on how the
// input is cut into writes. The formats made of blocks use every core.
//
// A Writer is not safe for concurrent use. It writes to its destination only
// during calls to Write and Close, and may be dropped without Close.
type Writer struct {
	encoder encoder
	err     error
}

// NewWriter returns a Writer of a stream to w. It fails only on bad options.
func NewWriter(w io.Writer, o Options) (*Writer, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	switch o.Format {
	case LZW, LZWFixed:
		return &Writer{encoder: &serialEncoder{w: w, coder: lzw.NewStreamEncoder(o.variant())}}, nil
	case RLE:
		return &Writer{encoder: &serialEncoder{w: w, coder: new(rle.StreamEncoder)}}, nil
	default:
		return &Writer{encoder: &frameEncoder{w: w, framing: o.framing(), queue: newQueue()}}, nil
	}
}

// Write compresses p. After an error, every call returns that error.
func (w *Writer) Write(p []byte) (int, error) {
	if w.err == nil {
		w.err = w.encoder.write(p)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// Close writes what is buffered and the end of the stream. It does not close the
// destination. A second Close returns what the first did.
func (w *Writer) Close() error {
	if w.err == nil {
		if w.err = w.encoder.finish(); w.err == nil {
			w.err = errClosed
		}
	}
	if errors.Is(w.err, errClosed) {
		return nil
	}
	return w.err
}

// serialEncoder buffers the output of a format that has no blocks.
type serialEncoder struct {
	w     io.Writer
	coder interface {
		Append(dst, src []byte) []byte
		Finish(dst []byte) []byte
	}
	coded []byte
}

func (e *serialEncoder) write(p []byte) error {
	const step = 32 << 10
	for len(p) > 0 {
		n := min(len(p), step)
		e.coded, p = e.coder.Append(e.coded, p[:n]), p[n:]
		if len(e.coded) >= step {
			if err := writeAll(e.w, e.coded); err != nil {
				return err
			}
			e.coded = e.coded[:0]
		}
	}
	return nil
}

func (e *serialEncoder) finish() error { return writeAll(e.w, e.coder.Finish(e.coded)) }

func writeAll(w io.Writer, p []byte) error {
	n, err := w.Write(p)
	if err == nil && n < len(p) {
		return io.ErrShortWrite
	}
	return err
}
