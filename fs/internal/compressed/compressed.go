// Package compressed reads what gzip, zstd, xz, bzip2 and lz4 write, and knows
// each by its content.
package compressed

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// maxWindow is the most history that a stream may make its decoder keep.
const maxWindow = 512 << 20

var errWindow = fmt.Errorf("its window is past the limit of %d MiB", maxWindow>>20)

// Format is a kind of compressed stream. It is a series of frames, which may be
// followed by the zeros with which bsdtar fills its last block.
type Format struct {
	// Name is also that of its tool.
	Name  string
	fits  func(start []byte) bool
	open  func(*bufio.Reader) (io.Reader, error)
	flags string // with which the tool decodes any stream

	// The decoder reads magicSize bytes after a frame, and gives noFrame unless
	// they start another. It is nil if the decoder knows padding by itself.
	magicSize int
	noFrame   error
}

func startsWith(magic string) func([]byte) bool {
	return func(start []byte) bool { return bytes.HasPrefix(start, []byte(magic)) }
}

var formats = []Format{
	{
		Name: "gzip", fits: startsWith("\x1f\x8b\x08"), flags: "-dc", magicSize: 10, noFrame: gzip.ErrHeader,
		open: func(r *bufio.Reader) (io.Reader, error) { return gzip.NewReader(r) },
	},
	{
		Name: "zstd", fits: isZstd, flags: "-dc --long=31", magicSize: 4, noFrame: zstd.ErrMagicMismatch,
		open: func(r *bufio.Reader) (io.Reader, error) {
			// Without concurrency, it starts nothing that would need closing.
			return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		},
	},
	{Name: "xz", fits: startsWith("\xfd7zXZ\x00"), flags: "-dc", open: openXZ},
	{
		Name: "bzip2", fits: isBzip2, flags: "-dc", magicSize: 2, noFrame: bzip2.StructuralError("bad magic value in continuation file"),
		open: func(r *bufio.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil },
	},
	{
		Name: "lz4", fits: startsWith("\x04\x22\x4d\x18"), flags: "-dc", magicSize: 4, noFrame: lz4.ErrInvalidFrame,
		open: func(r *bufio.Reader) (io.Reader, error) { return lz4.NewReader(r), nil },
	},
}

// isZstd knows a frame of data, and the skippable one that pzstd starts with.
func isZstd(start []byte) bool {
	return bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")) ||
		len(start) >= 4 && start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18"
}

// isBzip2 looks past the letters, with which a text may start, at the first block's mark.
func isBzip2(start []byte) bool {
	return len(start) >= 10 && string(start[:3]) == "BZh" && (string(start[4:10]) == "1AY&SY" || string(start[4:10]) == "\x17rE8P\x90")
}

// Detect returns the format of a stream that starts so, or nil.
func Detect(start []byte) *Format {
	if i := slices.IndexFunc(formats, func(f Format) bool { return f.fits(start) }); i >= 0 {
		return &formats[i]
	}
	return nil
}

// NewReader decodes a stream. It returns io.EOF only after the last checksum,
// and io.ErrUnexpectedEOF if the stream is cut off, when all that came is sound.
// After any other error, what came may be spoiled.
func (f *Format) NewReader(in io.Reader) io.Reader {
	r := &reader{format: f, source: padded{in: in, zerosLeft: f.magicSize}}
	r.raw = bufio.NewReaderSize(&r.source, 128<<10)
	return r
}

// padded adds zeros to a stream, so that every whole one ends alike: with the
// decoder finding no further frame. Padding too short for that would look like a cut.
type padded struct {
	in        io.Reader
	err       error
	zerosLeft int
}

func (p *padded) Read(dst []byte) (n int, err error) {
	if p.err == nil {
		n, p.err = p.in.Read(dst)
		return n, nil
	} else if !errors.Is(p.err, io.EOF) || p.zerosLeft == 0 {
		return 0, p.err
	}
	n = min(len(dst), p.zerosLeft)
	clear(dst[:n])
	p.zerosLeft -= n
	return n, nil
}

type reader struct {
	format  *Format
	source  padded
	raw     *bufio.Reader
	decoder io.Reader
	err     error
}

func (r *reader) Read(dst []byte) (n int, err error) {
	if r.err != nil {
		return 0, r.err
	}
	if r.decoder == nil {
		r.decoder, err = r.format.open(r.raw)
	}
	if err == nil {
		n, err = r.decoder.Read(dst)
	}
	switch overran := r.format.magicSize-r.source.zerosLeft > r.raw.Buffered(); {
	case err != nil && errors.Is(err, r.format.noFrame):
		r.err = r.expectZeros()
	case overran: // the decoder took our zeros for its own
		n, r.err = 0, io.ErrUnexpectedEOF
	case err == nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, r.source.err):
		r.err = err
	default:
		r.err = r.explain(err)
	}
	return n, r.err
}

func (r *reader) expectZeros() error {
	for {
		if next, err := r.raw.ReadByte(); err != nil {
			return err
		} else if next != 0 {
			return fmt.Errorf("the %s stream is damaged: other data follows it", r.format.Name)
		}
	}
}

func (r *reader) explain(err error) error {
	f := r.format
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) || errors.Is(err, errWindow) {
		return fmt.Errorf("the %s stream cannot be read: %w; pipe it in through '%s %s'", f.Name, errWindow, f.Name, f.flags)
	}
	return fmt.Errorf("the %s stream cannot be read: %w; if '%s -t' finds it sound, pipe it in through '%s %s'",
		f.Name, err, f.Name, f.Name, f.flags)
}
