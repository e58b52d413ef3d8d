package shift

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

const blockSize = 16 << 10

func samples() map[string][]byte {
	random := rand.New(rand.NewPCG(1, 2))
	all := map[string][]byte{}
	for name, row := range map[string]string{"rows": "INSERT INTO the_orders_of_this_year VALUES (%d, %d);\n", "one line": `{"a":%d,"b":%d},`, "binary": "%c\x01%c"} {
		for len(all[name]) < 400*blockSize {
			all[name] = fmt.Appendf(all[name], row, random.IntN(1<<15), random.IntN(1<<15))
		}
	}
	return all
}

func TestShiftedDataHasTheSameAnchors(t *testing.T) {
	for name, data := range samples() {
		places, hits := map[uint64]int{}, 0
		for at := 0; at+blockSize <= len(data); at += blockSize {
			if anchor, ok := AnchorOf(data[at:][:blockSize]); ok {
				places[anchor.Key] = at + anchor.Offset
			}
		}
		for at := 7001; at+blockSize <= len(data); at += blockSize {
			if anchor, ok := AnchorOf(data[at:][:blockSize]); ok && places[anchor.Key] == at+anchor.Offset {
				hits++
			}
		}
		// A write of 64 blocks should usually meet one.
		if hits < 10 || len(places) > 80 {
			t.Errorf("%s: 400 blocks have %d anchors, of which %d are met again", name, len(places), hits)
		}
	}
}

func TestAWalkLosesOnlyTheBlocksThatWereEdited(t *testing.T) {
	for name, old := range samples() {
		edited := slices.Concat(old[:100_000], []byte("added"), old[100_000:900_000], old[950_000:2_000_000], old[:20_000], old[2_000_000:])
		var walk Walk
		missed := 0
		for offset := 0; offset+blockSize <= len(edited); offset += blockSize {
			block := edited[offset:][:blockSize]
			if at, found := walk.Find(block, int64(offset), old, 0); !found {
				missed++
			} else if !bytes.HasPrefix(old[at:], block) {
				t.Fatalf("%s: the block at %d is not at %d", name, offset, at)
			}
		}
		if missed > 5 {
			t.Errorf("%s: three edits cost %d blocks", name, missed)
		}
	}
}

func BenchmarkAnchorOf(b *testing.B) {
	for name, data := range samples() {
		b.Run(name, func(b *testing.B) {
			for n := 0; b.Loop(); n++ {
				AnchorOf(data[n%300*blockSize:][:blockSize])
			}
		})
	}
}
