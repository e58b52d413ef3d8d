package archive

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const inputBufferSize = 128 << 10

// input is a tar stream, decompressed if need be.
type input struct {
	ctx   context.Context
	plain io.Reader
	zstd  *zstd.Decoder
	// compressed says that damage may show only after the data that it spoiled.
	compressed bool
}

func openInput(ctx context.Context, r io.Reader) (*input, error) {
	raw := bufio.NewReaderSize(r, inputBufferSize)
	in := &input{ctx: ctx, plain: raw}
	start, err := raw.Peek(tarBlockSize)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case err == nil && (*header)(start).valid(): // a name may look like a magic number
	case bytes.HasPrefix(start, []byte("\x1f\x8b")):
		members := &gzipMembers{raw: raw}
		if err := members.start(); err != nil {
			return nil, cutOff(err)
		}
		in.plain, in.compressed = bufio.NewReaderSize(members, inputBufferSize), true
	case isZstd(start):
		if in.zstd, err = zstd.NewReader(raw, zstd.WithDecoderConcurrency(1)); err != nil {
			return nil, err
		}
		in.plain, in.compressed = in.zstd, true
	}
	return in, nil
}

// isZstd knows a frame of data, and the skippable one that pzstd starts with.
func isZstd(start []byte) bool {
	return bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")) ||
		len(start) >= 4 && start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18"
}

func (in *input) Read(dst []byte) (int, error) {
	if err := in.ctx.Err(); err != nil {
		return 0, err
	}
	return in.plain.Read(dst)
}

func (in *input) close() {
	if in.zstd != nil {
		in.zstd.Close()
	}
}

// gzipMembers reads gzip members up to the end, or to the zeros with which
// bsdtar fills its last block.
type gzipMembers struct {
	raw    *bufio.Reader
	member gzip.Reader
	err    error
}

func (g *gzipMembers) start() error {
	err := g.member.Reset(g.raw)
	g.member.Multistream(false)
	return err
}

func (g *gzipMembers) Read(dst []byte) (n int, err error) {
	for n == 0 && g.err == nil && len(dst) > 0 {
		if n, g.err = g.member.Read(dst); errors.Is(g.err, io.EOF) {
			g.err = g.advance()
		}
	}
	return n, g.err
}

func (g *gzipMembers) advance() error {
	if next, err := g.raw.Peek(1); err != nil {
		return err
	} else if next[0] != 0 {
		return cutOff(g.start())
	}
	if found, err := drain(g.raw); err != nil {
		return err
	} else if found {
		return gzip.ErrHeader
	}
	return io.EOF
}
