package parity

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
)

func sample(t testing.TB, length int) (segment, sidecar []byte) {
	segment = make([]byte, length)
	if _, err := rand.NewChaCha8([32]byte{}).Read(segment); err != nil {
		t.Fatal(err)
	}
	sidecar, err := Make(segment, crypt.Salt{1}, 1)
	if err != nil || len(sidecar) != Size(length) {
		t.Fatalf("made %d bytes: %v", len(sidecar), err)
	}
	return segment, sidecar
}

func spoil(data []byte, start, end int) {
	for i := start; i < min(end, len(data)); i++ {
		data[i] ^= 0x55
	}
}

func heals(segment, damaged, sidecar []byte) bool {
	s := Parse(sidecar, 1)
	if s == nil {
		return false
	}
	_, lost := s.Mend(damaged)
	return lost == 0 && bytes.Equal(damaged, segment)
}

func TestFullSegments(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, length := range []int{8 << 20, 8<<20 + 1, 8<<20 + 524287, 9<<20 + 77} {
		segment, sidecar := sample(t, length)
		if len(sidecar)*1000 > length*35 {
			t.Errorf("%d bytes have %d of parity", length, len(sidecar))
		}
		for _, start := range []int{0, 4095, random.IntN(length), length - 250<<10} {
			damaged := bytes.Clone(segment)
			if spoil(damaged, start, start+250<<10); !heals(segment, damaged, sidecar) {
				t.Errorf("a burst at byte %d of %d stays", start, length)
			}
		}
		damaged := bytes.Clone(segment)
		for row := range 4 { // the worst case is one column
			at := row * 5 * layoutOf(length).columns * pageSize
			spoil(damaged, at, at+1)
		}
		if !heals(segment, damaged, sidecar) {
			t.Errorf("four pages of %d bytes stay damaged", length)
		}
	}
}

func TestAStreamGivesTheSameSidecar(t *testing.T) {
	segment, want := sample(t, 8<<20+300_001)
	stream, random := NewStream(), rand.New(rand.NewPCG(1, 2))
	for rest := segment; len(rest) > 0; {
		n := min(len(rest), 1+random.IntN(1<<random.IntN(20)))
		stream.Write(rest[:n])
		rest = rest[n:]
	}
	if got, err := stream.Sidecar(crypt.Salt{1}, 1); err != nil || !bytes.Equal(got, want) {
		t.Errorf("it differs: %v", err)
	}
}

func TestAnyPageOfASmallSegmentWithAnyPageOfItsSidecar(t *testing.T) {
	for _, length := range []int{1, 4096, 4097, 40000, 191 * pageSize, 193 * pageSize, 255*pageSize + 1} {
		segment, sidecar := sample(t, length)
		for page := 0; page*pageSize < length; page += 1 + page/4 {
			for other := 0; other < len(sidecar); other += pageSize {
				damaged, damagedSidecar := bytes.Clone(segment), bytes.Clone(sidecar)
				spoil(damaged, page*pageSize, (page+1)*pageSize)
				spoil(damagedSidecar, other+page%pageSize, other+page%pageSize+1)
				if !heals(segment, damaged, damagedSidecar) || !Parse(damagedSidecar, 1).Damaged {
					t.Fatalf("page %d of %d bytes, with byte %d of the sidecar", page, length, other)
				}
			}
		}
	}
}

func TestWhatCannotHealIsLeftAsItIs(t *testing.T) {
	segment, sidecar := sample(t, 1<<20)
	spoil(segment, 0, 1<<19)
	before := bytes.Clone(segment)
	if mended, lost := Parse(sidecar, 1).Mend(segment); len(mended) > 0 || lost != 128 || !bytes.Equal(segment, before) {
		t.Errorf("mended %v, and lost %d", mended, lost)
	}
	if Parse(sidecar, 2) != nil {
		t.Error("another segment's sidecar passes")
	}
}

func FuzzSidecar(f *testing.F) {
	segment, sidecar := sample(f, 10000)
	f.Add(sidecar)
	f.Fuzz(func(t *testing.T, file []byte) {
		if s := Parse(file, 1); s != nil && s.Length == len(segment) {
			intact := bytes.Clone(segment)
			if s.Mend(intact); !bytes.Equal(intact, segment) {
				t.Error("good data has become worse")
			}
		}
	})
}

func BenchmarkMake(b *testing.B) {
	segment, _ := sample(b, 8<<20)
	b.SetBytes(int64(len(segment)))
	for b.Loop() {
		if _, err := Make(segment, crypt.Salt{}, 1); err != nil {
			b.Fatal(err)
		}
	}
}
