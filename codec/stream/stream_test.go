package stream_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/corpus"
	"github.com/rdcfs/rdcfs/codec/stream"
)

var everyOption = []stream.Options{
	{Format: stream.RDC}, {Format: stream.RDC, Max: true}, {Format: stream.RDC32},
	{Format: stream.LZW, Bits: 12}, {Format: stream.LZW, Bits: 13}, {Format: stream.LZW, Bits: 14},
	{Format: stream.LZWFixed, Bits: 12}, {Format: stream.LZWFixed, Bits: 13}, {Format: stream.LZWFixed, Bits: 14},
	{Format: stream.RLE}, {Format: stream.RLW},
}

func forEveryOption(t *testing.T, test func(*testing.T, stream.Options)) {
	for _, o := range everyOption {
		t.Run(fmt.Sprint(o), func(t *testing.T) { test(t, o) })
	}
}

func compressInPieces(tb testing.TB, o stream.Options, plain []byte, piece int) []byte {
	tb.Helper()
	var coded bytes.Buffer
	w, err := stream.NewWriter(&coded, o)
	if err != nil {
		tb.Fatal(err)
	}
	for p := range slices.Chunk(plain, piece) {
		if n, err := w.Write(p); n != len(p) || err != nil {
			tb.Fatalf("wrote %d of %d bytes: %v", n, len(p), err)
		}
	}
	if err := w.Close(); err != nil {
		tb.Fatal(err)
	}
	return coded.Bytes()
}

func compress(tb testing.TB, o stream.Options, plain []byte) []byte {
	tb.Helper()
	return compressInPieces(tb, o, plain, len(plain)+1)
}

func decompress(o stream.Options, coded io.Reader) ([]byte, error) {
	r, err := stream.NewReader(coded, o)
	if err != nil {
		return nil, err
	}
	var plain bytes.Buffer
	_, err = io.Copy(&plain, r)
	return plain.Bytes(), err
}

func checkDecodes(t *testing.T, o stream.Options, coded, plain []byte) {
	t.Helper()
	if got, err := decompress(o, bytes.NewReader(coded)); err != nil || !bytes.Equal(got, plain) {
		t.Fatalf("%v: decoded %d of %d bytes, %v", o, len(got), len(plain), err)
	}
}

// shifting is data whose nature changes, which makes LZW clear its table.
func shifting(seed uint64) []byte {
	return slices.Concat(corpus.Text(seed, 90_000), corpus.Random(seed, 40_000, 256),
		make([]byte, 70_000), corpus.Mixed(seed, 100_000))
}

func TestRoundTripInAnyPieces(t *testing.T) {
	plain := shifting(1)
	forEveryOption(t, func(t *testing.T, o stream.Options) {
		coded := compress(t, o, plain)
		for _, piece := range []int{1, 1000, codec.BlockSize + 1} {
			if !bytes.Equal(compressInPieces(t, o, plain, piece), coded) {
				t.Errorf("writes of %d bytes give another stream", piece)
			}
		}
		checkDecodes(t, o, coded, plain)
		r, err := stream.NewReader(iotest.DataErrReader(iotest.OneByteReader(bytes.NewReader(coded))), o)
		if err == nil {
			err = iotest.TestReader(r, plain)
		}
		if err != nil {
			t.Errorf("%.200v", err)
		}
	})
}

// Noise costs about one code a byte, so these lengths end a stream on each side
// of every change of width.
func TestLZWEndsAtAnyWidth(t *testing.T) {
	var noise []byte
	for a := range 256 {
		for b := a + 1; b < 256; b++ {
			noise = append(noise, byte(a), byte(b))
		}
	}
	for _, o := range everyOption[3:9] {
		for width := 9; width <= o.Bits; width++ {
			for size := 1<<width - 261; size < 1<<width-253; size++ {
				checkDecodes(t, o, compress(t, o, noise[:size]), noise[:size])
			}
		}
	}
}

func TestBatchesStayInOrder(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	plain := corpus.Mixed(1, 3<<20)
	checkDecodes(t, stream.Options{}, compress(t, stream.Options{}, plain), plain)
}

func TestTruncationNamesTheOffset(t *testing.T) {
	plain := corpus.Text(1, 200)
	forEveryOption(t, func(t *testing.T, o stream.Options) {
		coded := compress(t, o, plain)
		for size := range coded {
			got, err := decompress(o, bytes.NewReader(coded[:size]))
			if !bytes.HasPrefix(plain, got) {
				t.Fatalf("cut at %d: wrong text %q", size, got)
			}
			if o.Format == stream.RLE && size%2 == 0 {
				if err != nil {
					t.Fatalf("cut after a whole pair: %v", err)
				}
			} else {
				checkFault(t, err, size)
			}
		}
		_, err := decompress(o, bytes.NewReader(append(coded, 0)))
		checkFault(t, err, len(coded))
	})
}

func checkFault(t *testing.T, err error, offset int) {
	t.Helper()
	if !errors.Is(err, codec.ErrCorrupt) || !strings.Contains(err.Error(), fmt.Sprintf("at byte %d:", offset)) {
		t.Fatalf("got %v; want a fault at byte %d", err, offset)
	}
}

func TestDamageNamesTheOffset(t *testing.T) {
	plain := corpus.Text(1, 40*codec.BlockSize)
	good := compress(t, stream.Options{}, plain)
	good = good[:len(good)-2]
	for bad, offset := range map[string]int{
		"\x05\x00\x00\x40a\x30\x00\x00\x00": 5, // a copy from before the block
		"\xFF\x7F":                          0,
		"\xFF\xBF":                          0,
	} {
		got, err := decompress(stream.Options{}, bytes.NewReader(slices.Concat(good, []byte(bad))))
		checkFault(t, err, len(good)+offset)
		if !bytes.Equal(got, plain) {
			t.Errorf("got %d of the %d bytes before the damage", len(got), len(plain))
		}
	}
	_, err := decompress(stream.Options{Format: stream.LZWFixed}, strings.NewReader("\x04\x10\x42\x10\x20\x00"))
	checkFault(t, err, 3)
}

type failingWriter struct{ err error }

func (w failingWriter) Write([]byte) (int, error) { return 0, w.err }

func TestIOErrorsPassThrough(t *testing.T) {
	broken, plain := errors.New("broken"), corpus.Text(1, 1000)
	forEveryOption(t, func(t *testing.T, o stream.Options) {
		coded := compress(t, o, plain)
		_, err := decompress(o, io.MultiReader(bytes.NewReader(coded[:100]), iotest.ErrReader(broken)))
		if !errors.Is(err, broken) || errors.Is(err, codec.ErrCorrupt) {
			t.Errorf("read: %v", err)
		}
		for cause, want := range map[error]error{broken: broken, nil: io.ErrShortWrite} {
			w, _ := stream.NewWriter(failingWriter{cause}, o)
			if _, err := w.Write(plain); err != nil {
				t.Fatal(err)
			}
			if first, second := w.Close(), w.Close(); !errors.Is(first, want) || !errors.Is(second, want) {
				t.Errorf("close: %v, then %v; want %v", first, second, want)
			}
		}
	})
}

func TestWriteAfterClose(t *testing.T) {
	var coded bytes.Buffer
	w, _ := stream.NewWriter(&coded, stream.Options{})
	if err := errors.Join(w.Close(), w.Close()); err != nil || coded.Len() != 2 {
		t.Fatalf("closing twice wrote %d bytes, %v", coded.Len(), err)
	}
	if _, err := w.Write([]byte("late")); err == nil {
		t.Error("a closed stream took a write")
	}
}

func TestMemoryDoesNotGrowWithTheStream(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const size = 24 << 20
	noise := corpus.Random(1, 1<<20, 256)
	for _, format := range []stream.Format{stream.RDC, stream.LZW, stream.RLE} {
		before := live()
		w, _ := stream.NewWriter(io.Discard, stream.Options{Format: format})
		for range size / len(noise) {
			if _, err := w.Write(noise); err != nil {
				t.Fatal(err)
			}
		}
		if grown := live() - before; grown > size/4 {
			t.Errorf("%v: the writer holds %d bytes", format, grown)
		}
		runtime.KeepAlive(w)
	}
}

func TestBadOptions(t *testing.T) {
	for _, o := range []stream.Options{
		{Format: 6}, {Bits: 12}, {Format: stream.LZW, Bits: 11},
		{Format: stream.LZWFixed, Bits: 15}, {Format: stream.RLW, Max: true},
	} {
		_, errWriter := stream.NewWriter(io.Discard, o)
		_, errReader := stream.NewReader(strings.NewReader(""), o)
		if errWriter == nil || errReader == nil {
			t.Errorf("%v: got %v and %v", o, errWriter, errReader)
		}
	}
}

func TestGuess(t *testing.T) {
	const head = 64 << 10
	plain := corpus.Text(1, 300_000)
	forEveryOption(t, func(t *testing.T, o stream.Options) {
		coded := compress(t, o, plain)
		o.Max = false
		for _, got := range [][]stream.Options{stream.Guess(coded, true), stream.Guess(coded[:head], false)} {
			if !slices.Equal(got, []stream.Options{o}) {
				t.Errorf("got %v", got)
			}
		}
	})
	for _, other := range [][]byte{nil, plain[:10], plain[:head], corpus.Random(1, head, 256)} {
		if got := stream.Guess(other, len(other) < head); len(got) > 0 {
			t.Errorf("%.20q looks like %v", other, got)
		}
	}
}

func FuzzReader(f *testing.F) {
	for i, o := range everyOption {
		f.Add(compress(f, o, corpus.Mixed(uint64(i), 500)), uint8(i))
	}
	f.Fuzz(func(t *testing.T, coded []byte, option uint8) {
		o := everyOption[int(option)%len(everyOption)]
		coded = coded[:min(len(coded), 4000)]
		got, err := decompress(o, bytes.NewReader(coded))
		if err != nil && !errors.Is(err, codec.ErrCorrupt) {
			t.Fatal(err)
		}
		again, errAgain := decompress(o, iotest.OneByteReader(bytes.NewReader(coded)))
		if !bytes.Equal(got, again) || (err == nil) != (errAgain == nil) {
			t.Fatalf("%d bytes, %v; but in small reads %d, %v", len(got), err, len(again), errAgain)
		}
	})
}

func FuzzRoundTrip(f *testing.F) {
	for i := range everyOption {
		f.Add(corpus.Text(1, 100), uint64(i), uint16(i*5000), uint8(i))
	}
	f.Fuzz(func(t *testing.T, tail []byte, seed uint64, size uint16, option uint8) {
		o := everyOption[int(option)%len(everyOption)]
		plain := append(corpus.Mixed(seed, int(size)), tail...)
		checkDecodes(t, o, compressInPieces(t, o, plain, 1+int(seed%9000)), plain)
	})
}
