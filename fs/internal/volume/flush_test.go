package volume_test

import (
	"math/rand/v2"
	"testing"
)

// The kernel's cache hands a block over in parts, in any order, when the machine is busy.
func TestABlockThatComesInPartsIsStillShared(t *testing.T) {
	f := newFixture(t)
	data := rows(rand.New(rand.NewPCG(1, 2)), 3*blockSize)
	f.create("first", data)
	one, id := f.live(), f.create("second", nil)
	for _, pages := range [][2]int{{0, 3}, {9, 12}, {3, 7}, {8, 9}, {7, 8}} {
		must(t, f.Write(id, int64(pages[0]*pageSize), data[pages[0]*pageSize:pages[1]*pageSize]))
		must(t, f.Flush(id))
	}
	if f.expect("second", data); f.live() != one {
		t.Errorf("two copies take %d bytes, and one %d", f.live(), one)
	}
}
