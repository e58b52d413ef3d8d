package codec_test

import (
	"bytes"
	"compress/lzw"
	"errors"
	"io"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/pierrec/lz4/v4"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/corpus"
)

// A coder is a codec or a peer. Its encode gets a dst of twice the block size
// and returns a signed length.
type coder struct {
	name   string
	encode func(dst, src []byte) (used codec.Codec, n int, err error)
	decode func(used codec.Codec, dst, src []byte, n int) (int, error)
}

func coders() []coder {
	var all []coder
	for _, c := range codec.All() {
		all = append(all, coder{c.String(), c.Encode, codec.Codec.Decode})
	}
	var (
		lz4Writer lz4.Compressor
		lzwWriter lzw.Writer
		lzwReader lzw.Reader
		out       bytes.Buffer
		in        bytes.Reader
	)
	return append(all,
		peer("peer-lz4",
			func(dst, src []byte) (int, error) { return lz4Writer.CompressBlock(src, dst) },
			func(dst, src []byte) (int, error) { return lz4.UncompressBlock(src, dst) }),
		peer("peer-s2",
			func(dst, src []byte) (int, error) { return len(s2.Encode(dst, src)), nil },
			func(dst, src []byte) (int, error) {
				plain, err := s2.Decode(dst, src)
				return len(plain), err
			}),
		peer("peer-lzw",
			func(dst, src []byte) (int, error) {
				out.Reset()
				lzwWriter.Reset(&out, lzw.MSB, 8)
				_, err := lzwWriter.Write(src)
				err = errors.Join(err, lzwWriter.Close())
				return copy(dst, out.Bytes()), err
			},
			func(dst, src []byte) (int, error) {
				in.Reset(src)
				lzwReader.Reset(&in, lzw.MSB, 8)
				return io.ReadFull(&lzwReader, dst)
			}))
}

// peer stores what does not shrink, as the codecs do.
func peer(name string, encode, decode func(dst, src []byte) (int, error)) coder {
	return coder{
		name: name,
		encode: func(dst, src []byte) (codec.Codec, int, error) {
			n, err := encode(dst, src)
			if n == 0 || n >= len(src) {
				n = -copy(dst, src)
			}
			return codec.None, n, err
		},
		decode: func(_ codec.Codec, dst, src []byte, n int) (int, error) {
			if n < 0 {
				return copy(dst, src), nil
			}
			return decode(dst, src)
		},
	}
}

type codedBlock struct {
	used codec.Codec
	n    int
	data []byte
}

// encodeAll returns the coded blocks, and their size as a percentage of the plain.
func (c coder) encodeAll(tb testing.TB, blocks [][]byte) (coded []codedBlock, percent float64) {
	dst, size := make([]byte, 2*codec.BlockSize), 0
	for _, block := range blocks {
		used, n, err := c.encode(dst, block)
		if err != nil {
			tb.Fatal(err)
		}
		coded = append(coded, codedBlock{used, n, bytes.Clone(dst[:max(n, -n)])})
		size += max(n, -n)
	}
	return coded, 100 * float64(size) / float64(total(blocks))
}

func total(blocks [][]byte) (n int64) {
	for _, block := range blocks {
		n += int64(len(block))
	}
	return n
}

// BenchmarkBlocks codes a whole corpus in each operation, or an eighth of it
// under -short.
func BenchmarkBlocks(b *testing.B) {
	nth := 1
	if testing.Short() {
		nth = 8
	}
	const generated = 16 << 20
	for _, input := range []struct {
		name   string
		blocks func() [][]byte
	}{
		{"source", func() [][]byte { return corpus.Source(b, nth) }},
		{"binaries", func() [][]byte { return corpus.Binaries(b, nth) }},
		{"runs", func() [][]byte { return corpus.Blocks(corpus.Runs(1, generated)) }},
		{"random", func() [][]byte { return corpus.Blocks(corpus.Random(1, generated, 256)) }},
	} {
		b.Run(input.name, func(b *testing.B) {
			blocks := input.blocks()
			for _, c := range coders() {
				b.Run(c.name, func(b *testing.B) {
					coded, percent := c.encodeAll(b, blocks)
					b.Run("encode", func(b *testing.B) {
						c.benchmarkEncode(b, blocks)
						b.ReportMetric(percent, "%size")
					})
					b.Run("decode", func(b *testing.B) { c.benchmarkDecode(b, blocks, coded) })
				})
			}
		})
	}
}

func (c coder) benchmarkEncode(b *testing.B, blocks [][]byte) {
	dst := make([]byte, 2*codec.BlockSize)
	b.SetBytes(total(blocks))
	b.ReportAllocs()
	for b.Loop() {
		for _, block := range blocks {
			if _, _, err := c.encode(dst, block); err != nil {
				b.Fatal(err)
			}
		}
	}
}

// benchmarkDecode leaves no slack after the plain text, like the filesystem.
func (c coder) benchmarkDecode(b *testing.B, blocks [][]byte, coded []codedBlock) {
	dst := make([]byte, codec.BlockSize)
	b.SetBytes(total(blocks))
	b.ReportAllocs()
	for b.Loop() {
		for i, block := range coded {
			size := len(blocks[i])
			if n, err := c.decode(block.used, dst[:size:size], block.data, block.n); err != nil || n != size {
				b.Fatalf("block %d: %d bytes, %v", i, n, err)
			}
		}
	}
}

// BenchmarkMaxWorstCase runs rdc-max on the inputs that keep its search busiest:
// few symbols, so that chains are long and most candidates nearly match.
func BenchmarkMaxWorstCase(b *testing.B) {
	const size = 1 << 20
	words := func(stem []byte, alphabet int) []byte {
		var p []byte
		for _, last := range corpus.Random(2, size/(len(stem)+1), alphabet) {
			p = append(append(p, stem...), last)
		}
		return p
	}
	skewed := corpus.Random(1, size, 8)
	for i, v := range skewed {
		skewed[i] = min(v, 1)
	}
	for _, input := range []struct {
		name string
		data []byte
	}{
		{"2-symbols", corpus.Random(1, size, 2)},
		{"3-symbols", corpus.Random(1, size, 3)},
		{"4-symbols", corpus.Random(1, size, 4)},
		{"skewed", skewed},
		{"short-stems", words([]byte("abab"), 3)},
		{"long-stems", words(bytes.Repeat([]byte("ab"), 60), 200)},
		{"period-2", bytes.Repeat([]byte("ab"), size/2)},
	} {
		b.Run(input.name, func(b *testing.B) {
			coder{encode: codec.RDCMax.Encode}.benchmarkEncode(b, corpus.Blocks(input.data))
		})
	}
}
