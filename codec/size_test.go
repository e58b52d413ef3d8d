//go:build !race

// Under the race detector, pools drop their contents and a corpus takes minutes.

package codec_test

import (
	"slices"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/internal/corpus"
)

func sizes(t *testing.T, blocks [][]byte) map[string]float64 {
	percent := map[string]float64{}
	for _, c := range coders() {
		if slices.Contains([]string{"rdc", "rdc-max", "lzw", "rlw", "peer-lz4"}, c.name) {
			_, percent[c.name] = c.encodeAll(t, blocks)
		}
	}
	return percent
}

func TestSizeOnGoItself(t *testing.T) {
	for _, input := range []struct {
		name        string
		blocks      [][]byte
		rdc, rdcMax float64
	}{
		{"source", corpus.Source(t, 8), 39.2, 32.0},
		{"binaries", corpus.Binaries(t, 8), 55.0, 47.2},
	} {
		got := sizes(t, input.blocks)
		if got["rdc"] > min(input.rdc, got["peer-lz4"]) || got["rdc-max"] > input.rdcMax || got["rlw"] > 1.01*got["lzw"] {
			t.Errorf("%s: percentages are %v", input.name, got)
		}
	}
}

func TestRLWGainsOnRuns(t *testing.T) {
	// Like a scanned page: white, with short marks at uneven gaps.
	var page []byte
	marks := corpus.Random(2, 1<<14, 8)
	for i, gap := range corpus.Random(1, len(marks), 200) {
		page = append(append(page, make([]byte, gap)...), 0xFF>>marks[i], 0xFF, 0xFF<<marks[i])
	}
	if got := sizes(t, corpus.Blocks(page)); got["rlw"] > 0.96*got["lzw"] {
		t.Errorf("a page: percentages are %v", got)
	}
	if got := sizes(t, corpus.Blocks(corpus.Runs(1, 1<<20))); got["rlw"] > 0.97*got["lzw"] {
		t.Errorf("padded records: percentages are %v", got)
	}
}

func TestHalfNoiseStillShrinks(t *testing.T) {
	const half = codec.BlockSize / 2
	noise, text := corpus.Random(1, half, 256), corpus.Text(1, half)
	for cut := 0; cut <= half; cut += 256 {
		if n := encode(t, codec.RDC, slices.Concat(noise[:cut], text, noise[cut:])).n; n < 0 {
			t.Errorf("with the text at %d, the block is stored", cut)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	coded, back := make([]byte, codec.BlockSize), make([]byte, codec.BlockSize)
	for _, plain := range [][]byte{corpus.Runs(1, codec.BlockSize), corpus.Random(1, codec.BlockSize, 256)} {
		for _, c := range codec.All() {
			allocations := testing.AllocsPerRun(20, func() {
				used, n, err := c.Encode(coded, plain)
				if err == nil {
					_, err = used.Decode(back, coded, n)
				}
				if err != nil {
					t.Fatal(err)
				}
			})
			if allocations > 0 {
				t.Errorf("%v allocates %v times for a block", c, allocations)
			}
		}
	}
}
