package codec_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/corpus"
	"github.com/rdcfs/rdcfs/codec/stream"
)

func TestNamesAndNumbers(t *testing.T) {
	names := []string{"rdc", "rdc-max", "lzw", "rlw", "rle", "auto", "zstd", "none"}
	if len(codec.All()) != len(names) {
		t.Fatalf("All is %v", codec.All())
	}
	for i, c := range codec.All() {
		var parsed codec.Codec
		text, err := c.MarshalText()
		err = errors.Join(err, parsed.UnmarshalText(bytes.ToUpper(text)))
		if err != nil || int(c) != i+1 || c.String() != names[i] || parsed != c {
			t.Errorf("codec %d is %v, and parses as %v, %v", i+1, c, parsed, err)
		}
	}
	for _, name := range []string{"", "gzip"} {
		if _, err := codec.Parse(name); err == nil || !strings.Contains(err.Error(), strings.Join(names, ", ")) {
			t.Errorf("Parse(%q): %v", name, err)
		}
	}
	for _, c := range []codec.Codec{0, 9} {
		_, errText := c.MarshalText()
		_, _, errEncode := c.Encode(nil, nil)
		_, errDecode := c.Decode(nil, nil, 0)
		if c.Valid() || errText == nil || errEncode == nil || errDecode == nil {
			t.Errorf("%v is taken for a codec", c)
		}
	}
}

func encode(tb testing.TB, c codec.Codec, plain []byte) codedBlock {
	tb.Helper()
	dst := make([]byte, len(plain))
	used, n, err := c.Encode(dst, plain)
	if err != nil {
		tb.Fatal(err)
	}
	return codedBlock{used, n, dst[:max(n, -n)]}
}

// checkRoundTrip holds every codec to its contract, between fences.
func checkRoundTrip(t *testing.T, fences *corpus.Fences, plain []byte) {
	t.Helper()
	sizes := map[codec.Codec]int{}
	for _, c := range codec.All() {
		dst, src := fences.Place(len(plain), plain, true)
		used, n, err := c.Encode(dst, src)
		switch {
		case err != nil:
			t.Fatalf("%v: %v", c, err)
		case n != -len(plain) && (n <= 0 || n >= len(plain) || len(plain) <= 18):
			t.Fatalf("%v: length %d for %d bytes", c, n, len(plain))
		case used == codec.Auto || used != c && c != codec.Auto:
			t.Fatalf("%v used %v", c, used)
		}
		coded := bytes.Clone(dst[:max(n, -n)])
		sizes[c] = len(coded)

		dst, src = fences.Place(len(plain), coded, true)
		if size, err := used.Decode(dst, src, n); err != nil || !bytes.Equal(dst[:size], plain) {
			t.Fatalf("%v: decoded %d of %d bytes, %v", c, size, len(plain), err)
		}
		if len(plain) > 0 {
			if _, err := used.Decode(dst[1:], src, n); !errors.Is(err, codec.ErrCorrupt) {
				t.Fatalf("%v: with a byte too little room: %v", c, err)
			}
		}
	}
	if best := min(sizes[codec.RDC], sizes[codec.LZW], sizes[codec.RLW]); sizes[codec.Auto] != best {
		t.Fatalf("auto is not the smallest: %v", sizes)
	}
}

func TestRoundTrip(t *testing.T) {
	fences := corpus.NewFences(t)
	for size := range 300 {
		checkRoundTrip(t, fences, corpus.Mixed(uint64(size), size))
		checkRoundTrip(t, fences, make([]byte, size))
	}
	for seed := range uint64(40) {
		checkRoundTrip(t, fences, corpus.Mixed(seed, codec.BlockSize-int(seed/4)))
	}
	// Every byte is equally common here, which gives RLW the most escapes.
	even := make([]byte, codec.BlockSize)
	for i := range even {
		even[i] = byte(i)
	}
	for _, plain := range [][]byte{
		even, slices.Sorted(slices.Values(even)), make([]byte, codec.BlockSize),
		corpus.Text(1, codec.BlockSize), corpus.Runs(1, codec.BlockSize), corpus.Random(1, codec.BlockSize, 256),
	} {
		checkRoundTrip(t, fences, plain)
	}
}

func TestDecodeStart(t *testing.T) {
	fences, text := corpus.NewFences(t), corpus.Text(1, codec.BlockSize)
	for _, plain := range [][]byte{
		text, text[:100], text[:5000], corpus.Runs(1, codec.BlockSize), corpus.Mixed(1, codec.BlockSize),
		corpus.Random(1, codec.BlockSize, 256), slices.Concat(text[:3000], make([]byte, 9000), text[3000:7000]),
	} {
		for _, c := range codec.All() {
			block := encode(t, c, plain)
			for want := -1000; want < codec.BlockSize+200; want += 97 {
				dst, src := fences.Place(len(plain), block.data, true)
				n, err := block.used.DecodeStart(dst, src, block.n, want)
				if err != nil || n < min(want, len(plain)) || !bytes.HasPrefix(plain, dst[:n]) {
					t.Fatalf("%v: %d bytes for the first %d of %d, %v", c, n, want, len(plain), err)
				}
			}
		}
	}
	block := encode(t, codec.RDC, text)
	if n, err := codec.RDC.DecodeStart(make([]byte, codec.BlockSize), block.data, block.n, 4096); err != nil || n > 5000 {
		t.Errorf("RDC decodes %d bytes for the first 4,096, %v", n, err)
	}
}

// These blocks are on users' disks, so they must always decode.
func TestFrozenBlocks(t *testing.T) {
	plain := "to be or not to be, or not to be" + strings.Repeat(".", 150)
	for c, digits := range map[codec.Codec]string{
		codec.LZW:  "3a1bc406232880de72101b8de741040a08651641e130b86c3e0a2e8cc6a371c8ec7a3f2090c8a472492c9a4f258080",
		codec.RDC:  "0500746f206265206f72206e6f74205a002cdb00008013082e",
		codec.RLE:  "0174016f0120016201650120016f01720120016e016f017401200174016f012001620165012c0120016f01720120016e016f017401200174016f012001620165962e",
		codec.RLW:  "ff3a1bc406232880de72101b8de741040a08651641e130b86c3e0a2e7fa3c03010",
		codec.Zstd: "28b52ffd20b6dd000078746f206265206f72206e6f74202c2e0300121c2531ef826b7e01",
	} {
		coded, err := hex.DecodeString(digits)
		if err != nil {
			t.Fatal(err)
		}
		dst := make([]byte, len(plain))
		if n, err := c.Decode(dst, coded, len(coded)); err != nil || string(dst[:n]) != plain {
			t.Errorf("%v: %q, %v", c, dst[:n], err)
		}
	}
}

func TestLZWBlockIsTheStreamWithoutPadding(t *testing.T) {
	text := corpus.Text(1, codec.BlockSize)
	// The width first grows somewhere in the range of short lengths.
	for size := 300; size <= len(text); size += 1 + size/700*500 {
		var whole bytes.Buffer
		w, _ := stream.NewWriter(&whole, stream.Options{Format: stream.LZW})
		_, err := w.Write(text[:size])
		if err = errors.Join(err, w.Close()); err != nil {
			t.Fatal(err)
		}
		padding, ok := bytes.CutPrefix(whole.Bytes(), encode(t, codec.LZW, text[:size]).data)
		if !ok || len(padding) > 5 || len(bytes.Trim(padding, "\x00")) > 0 {
			t.Fatalf("%d bytes: the block is not the start of the stream", size)
		}
	}
}

func TestBadArguments(t *testing.T) {
	buf := make([]byte, codec.BlockSize+1)
	for _, c := range codec.All() {
		if _, _, err := c.Encode(bytes.Clone(buf), buf); err == nil {
			t.Errorf("%v codes an oversized block", c)
		}
		if _, _, err := c.Encode(make([]byte, 99), buf[:100]); !errors.Is(err, io.ErrShortBuffer) {
			t.Errorf("%v into a short buffer: %v", c, err)
		}
		for _, n := range []int{len(buf) + 1, -len(buf) - 1, -len(buf), math.MinInt, math.MaxInt} {
			if _, err := c.Decode(bytes.Clone(buf), buf, n); !errors.Is(err, codec.ErrCorrupt) {
				t.Errorf("%v with length %d: %v", c, n, err)
			}
		}
	}
}

// checkBadInput requires a verdict that depends neither on the slack in dst nor
// on how much is wanted.
func checkBadInput(t *testing.T, fences *corpus.Fences, c codec.Codec, coded []byte) {
	t.Helper()
	dst, src := fences.Place(codec.BlockSize, coded, true)
	startSize, startErr := c.DecodeStart(dst, src, len(src), len(src))
	start := bytes.Clone(dst[:startSize])
	n, err := c.Decode(dst, src, len(src))
	if err == nil && (startErr != nil || startSize < min(n, len(src)) || !bytes.HasPrefix(dst[:n], start)) {
		t.Fatalf("%v: the start has %d of %d bytes, %v", c, startSize, n, startErr)
	} else if err != nil {
		if !errors.Is(err, codec.ErrCorrupt) {
			t.Fatalf("%v: %v", c, err)
		}
		return
	}
	want := bytes.Clone(dst[:n])
	dst, src = fences.Place(n, coded, true)
	if m, err := c.Decode(dst, src, len(src)); err != nil || !bytes.Equal(dst[:m], want) {
		t.Fatalf("%v: %d bytes with slack, and %d without, %v", c, n, m, err)
	}
}

func TestDamagedBlocks(t *testing.T) {
	fences := corpus.NewFences(t)
	plain := corpus.Runs(1, 1500)
	for _, c := range []codec.Codec{codec.RDC, codec.LZW, codec.RLW, codec.RLE, codec.Zstd} {
		coded := encode(t, c, plain).data
		for i := range coded {
			if n, err := c.Decode(make([]byte, len(plain)), coded, i); err == nil && n == len(plain) {
				t.Fatalf("%v: %d of %d bytes give the whole text", c, i, len(coded))
			}
			for _, flip := range []byte{0x01, 0x20, 0xFF} {
				coded[i] ^= flip
				checkBadInput(t, fences, c, coded)
				coded[i] ^= flip
			}
		}
	}
}

func TestConcurrentUse(t *testing.T) {
	var group sync.WaitGroup
	for seed := range uint64(4) {
		fences := corpus.NewFences(t)
		group.Go(func() {
			t.Run("", func(t *testing.T) {
				for range 5 {
					checkRoundTrip(t, fences, corpus.Text(seed, codec.BlockSize))
				}
			})
		})
	}
	group.Wait()
}

func FuzzRoundTrip(f *testing.F) {
	for seed := range uint64(8) {
		f.Add(corpus.Text(seed, 100), seed, uint16(seed*2000))
	}
	fences := corpus.NewFences(f)
	f.Fuzz(func(t *testing.T, tail []byte, seed uint64, size uint16) {
		plain := append(corpus.Mixed(seed, int(size)%codec.BlockSize), tail...)
		checkRoundTrip(t, fences, plain[:min(len(plain), codec.BlockSize)])
	})
}

func FuzzDecodeLZW(f *testing.F)  { fuzzDecode(f, codec.LZW) }
func FuzzDecodeRLW(f *testing.F)  { fuzzDecode(f, codec.RLW) }
func FuzzDecodeRLE(f *testing.F)  { fuzzDecode(f, codec.RLE) }
func FuzzDecodeZstd(f *testing.F) { fuzzDecode(f, codec.Zstd) }

func fuzzDecode(f *testing.F, c codec.Codec) {
	f.Add(encode(f, c, corpus.Runs(1, 2000)).data)
	f.Add(encode(f, c, corpus.Mixed(1, 500)).data)
	f.Add(encode(f, c, make([]byte, codec.BlockSize)).data)
	fences := corpus.NewFences(f)
	f.Fuzz(func(t *testing.T, coded []byte) {
		checkBadInput(t, fences, c, coded[:min(len(coded), 2*codec.BlockSize)])
	})
}
