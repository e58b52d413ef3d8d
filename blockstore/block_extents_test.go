package blockstore

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
)

// storeInOrder stores content(0) to content(count-1) end to end.
func storeInOrder(t *testing.T, s *Store, count int) []Ref {
	t.Helper()
	refs := make([]Ref, count)
	for i := range refs {
		must(t, set(s, keyName(i), i))
		must(t, s.View(func(v *View) error {
			value, err := v.Get(keyName(i))
			var seed, size uint64
			must(t, errors.Join(err, parseNumbers(value, (*uint64)(&refs[i].ID), &seed, &size, &refs[i].Hint)))
			refs[i].Size = int(size)
			return nil
		}))
	}
	return refs
}

// readExtents reads random parts of refs, and checks those that are filled
// against the content with that block's place in refs.
func readExtents(t *testing.T, s *Store, refs []Ref, random *rand.Rand) (filled int, err error) {
	t.Helper()
	extents := make([]Extent, len(refs))
	for i, ref := range refs {
		start, length := 0, codec.BlockSize
		if random.IntN(2) == 0 {
			start = random.IntN(codec.BlockSize + 1)
			length = random.IntN(codec.BlockSize - start + 1)
		}
		extents[i] = Extent{Block: ref, Start: start, Data: bytes.Repeat([]byte{0xEE}, length)}
	}
	err = s.View(func(v *View) error {
		filled, err = v.ReadExtents(extents)
		return err
	})
	for i, e := range extents[:filled] {
		want := make([]byte, codec.BlockSize)
		if e.Block.ID != 0 {
			copy(want, content(i))
		}
		if !bytes.Equal(e.Data, want[e.Start:e.Start+len(e.Data)]) {
			t.Fatalf("wrong bytes in extent %d: %d from byte %d of %+v", i, len(e.Data), e.Start, e.Block)
		}
	}
	return filled, err
}

func TestExtentsAreRightWhateverTheHintsSay(t *testing.T) {
	s, random := mustOpen(t, t.TempDir(), Options{}), rand.New(rand.NewPCG(1, 2))
	refs := storeInOrder(t, s, 60)
	readAll := func() {
		for range 50 {
			altered := append([]Ref(nil), refs...)
			for i := range altered {
				other := refs[random.IntN(len(refs))]
				switch ref := &altered[i]; random.IntN(30) {
				case 0:
					ref.ID = 0
				case 1:
					ref.Hint = 0
				case 2:
					ref.Hint, ref.Size = other.Hint, other.Size
				case 3:
					ref.Hint = random.Uint64()
				case 4:
					ref.Size = random.IntN(3*codec.BlockSize) - 100
				}
			}
			if filled, err := readExtents(t, s, altered, random); err != nil || filled != len(refs) {
				t.Fatalf("filled %d of %d extents: %v", filled, len(refs), err)
			}
		}
	}
	readAll()
	for i := 1; i < len(refs); i += 2 {
		must(t, set(s, keyName(i), -1))
		refs[i] = Ref{}
	}
	must(t, s.Collect(context.Background(), nil))
	readAll()
	closeClean(t, s)
}

func TestExtentsStopAtTheDamagedBlock(t *testing.T) {
	s, random := withoutParity(t), rand.New(rand.NewPCG(1, 2))
	refs := storeInOrder(t, s, 10)
	// The block's last byte is damaged, which decoding its start never reaches.
	next, _ := refs[6].hintedPlace()
	flipBit(t, onlyFile(t, s.dir.Path, "segments/*"), func(int64) int64 { return int64(next.Offset) - 1 })
	for range 20 {
		if filled, err := readExtents(t, s, refs, random); filled != 5 || !errors.Is(err, ErrDamaged) {
			t.Fatalf("filled %d extents: %v", filled, err)
		}
	}
	must(t, s.Close())
}

func TestExtentOutsideItsBlockIsRefused(t *testing.T) {
	s := mustOpen(t, t.TempDir(), Options{})
	ref := storeInOrder(t, s, 1)[0]
	for _, e := range []Extent{{ref, -1, nil}, {ref, 1, make([]byte, codec.BlockSize)}, {ref, codec.BlockSize + 1, nil}} {
		must(t, s.View(func(v *View) error {
			if filled, err := v.ReadExtents([]Extent{e}); filled != 0 || err == nil || errors.Is(err, ErrDamaged) {
				t.Errorf("%d bytes from byte %d: filled %d, %v", len(e.Data), e.Start, filled, err)
			}
			return nil
		}))
	}
	closeClean(t, s)
}
