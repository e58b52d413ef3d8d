package stream

import (
	"errors"
	"io"

	"github.com/rdcfs/rdcfs/codec/internal/input"
	"github.com/rdcfs/rdcfs/codec/internal/lzw"
	"github.com/rdcfs/rdcfs/codec/internal/rle"
)

// A decoder is the reading half of a format.
type decoder interface {
	// Next returns more plain text, valid until the next call. The last piece
	// comes with an error, which is io.EOF after a whole stream.
	Next() ([]byte, error)
}

// Reader decompresses a stream. The formats made of blocks use every core.
//
// The stream must be all of the source: a Reader reads ahead, and treats bytes
// after the end as an error. An error in the data names its byte offset, and
// matches [github.com/rdcfs/rdcfs/codec.ErrCorrupt].
//
// A Reader is not safe for concurrent use. It reads its source only during its
// own calls, and may be dropped at any point.
type Reader struct {
	decoder decoder
	piece   []byte
	err     error
}

// NewReader returns a Reader of the stream in r. It fails only on bad options.
func NewReader(r io.Reader, o Options) (*Reader, error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	in := input.NewReader(r)
	switch o.Format {
	case LZW, LZWFixed:
		return &Reader{decoder: lzw.NewStreamDecoder(in, o.variant())}, nil
	case RLE:
		return &Reader{decoder: rle.NewStreamDecoder(in)}, nil
	default:
		return &Reader{decoder: &frameDecoder{in: in, framing: o.framing(), queue: newQueue()}}, nil
	}
}

// Read decompresses into p. It returns all the text before an error first.
func (r *Reader) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if !r.fill() {
		return 0, r.err
	}
	n := copy(p, r.piece)
	r.piece = r.piece[n:]
	return n, nil
}

// WriteTo decompresses the rest of the stream to w, which saves [io.Copy] a copy.
func (r *Reader) WriteTo(w io.Writer) (written int64, err error) {
	for r.fill() {
		n, err := w.Write(r.piece)
		written += int64(n)
		r.piece = r.piece[n:]
		if err == nil && len(r.piece) > 0 {
			err = io.ErrShortWrite
		}
		if err != nil {
			return written, err
		}
	}
	if errors.Is(r.err, io.EOF) {
		return written, nil
	}
	return written, r.err
}

// fill reports whether there is text to hand out.
func (r *Reader) fill() bool {
	for len(r.piece) == 0 && r.err == nil {
		r.piece, r.err = r.decoder.Next()
	}
	return len(r.piece) > 0
}
