package volume_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func TestEachNightCostsAboutItsEdits(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	dump := rows(random, 16*miB)
	f.create("night1", dump)
	first := f.live()
	const nights, edits = 40, 10
	for night := 2; night <= nights; night++ {
		for range edits / 2 {
			dump = slices.Insert(dump, random.IntN(len(dump)), rows(random, 60)...)
			at := random.IntN(len(dump) - 60)
			dump = slices.Delete(dump, at, at+60)
		}
		before := f.live()
		if night%2 == 0 { // the last night may be in a snapshot alone
			f.snapshot("s")
			must(t, f.Unlink(volume.Root, fmt.Sprint("night", night-1)))
		}
		f.create(fmt.Sprint("night", night), dump)
		if cost := f.live() - before; cost > 3*edits*blockSize*first/(16*miB) {
			t.Errorf("night %d costs %d bytes", night, cost)
		}
		if night%2 == 0 {
			must(t, f.DeleteSnapshot("s"))
		}
	}
	for night := 2; night < nights; night += 2 {
		must(t, f.Unlink(volume.Root, fmt.Sprint("night", night)))
	}
	if f.collect(); f.live() > first*115/100 {
		t.Errorf("the last night alone takes %d bytes, and the first took %d", f.live(), first)
	}
	f.expect(fmt.Sprint("night", nights), dump)
}

func TestSmallOverwritesReadNothingAndCollectBackToSize(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	data := rows(random, 4*miB)
	id := f.create("file", data)
	fresh := f.live()
	for round := range 12 {
		for offset := 0; offset < len(data); offset += blockSize {
			page := data[offset+random.IntN(4)*pageSize:][:pageSize]
			copy(page, rows(random, pageSize))
			must(t, f.Write(id, int64(cap(data)-cap(page)), page))
		}
		must(t, f.Flush(id))
		if read := f.Store().Stats().Read; round == 0 && len(read) > 0 {
			t.Errorf("the first overwrites read %v", read)
		} else if f.live() > 2*fresh {
			t.Errorf("round %d: the file takes %d bytes, and took %d", round, f.live(), fresh)
		}
	}
	if f.collect(); f.live() > fresh*11/10 {
		t.Errorf("the file takes %d bytes, and took %d", f.live(), fresh)
	}
	f.expect("file", data)
}

func TestCopyingAtAnyOffsetReadsOnlyItsEnds(t *testing.T) {
	f := newFixture(t)
	data := rows(rand.New(rand.NewPCG(1, 2)), 4*miB)
	from, to, before := f.create("from", data), f.create("to", nil), f.live()
	_, err := f.Copy(volume.Span{ID: to, Offset: 100}, volume.Span{ID: from, Offset: 7}, int64(len(data)-7))
	must(t, errors.Join(err, f.Flush(to)))
	for _, read := range f.Store().Stats().Read {
		if read.PlainBytes > 4*blockSize || f.live()-before > 2*blockSize {
			t.Errorf("the copy read %d bytes, and takes %d", read.PlainBytes, f.live()-before)
		}
	}
	f.expect("to", slices.Concat(make([]byte, 100), data[7:]))
}

func TestChangesToABlockThatIsAwayLoseNothingOfIt(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	data := rows(random, miB)
	id := f.create("file", data)
	must(t, f.Close())
	segment := filepath.Join(f.path, "segments/000000000001.seg")
	must(t, os.Rename(segment, f.path+"/away"))
	f.open(volume.Options{})
	for offset, pages := range map[int]int{pageSize: 1, blockSize: 3, 2*blockSize + pageSize: 3} {
		copy(data[offset:], rows(random, pages*pageSize))
		must(t, f.Write(id, int64(offset), data[offset:][:pages*pageSize]))
	}
	if err := f.Write(id, 5*blockSize+1, []byte("x")); !errors.Is(err, blockstore.ErrDamaged) {
		t.Errorf("writing part of a page that is away: %v", err)
	}
	data = data[:len(data)-5000]
	must(t, errors.Join(f.Fsync(id), f.SetAttr(id, volume.Change{Size: new(int64(len(data)))})))
	f.collect()
	must(t, os.Rename(f.path+"/away", segment))
	f.expect("file", data)
}

func TestABlockThatIsAwayMayBePatchedAndCutInEveryPage(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	resize := func(id volume.ID, size int) { must(t, f.SetAttr(id, volume.Change{Size: new(int64(size))})) }
	// Each copy adds a piece, and the last moves them all into the first page.
	data := rows(random, blockSize)
	id := f.create("0", data)
	for n, from := range []int{100, 100, blockSize - 1500} {
		next := rows(random, blockSize)
		must(t, f.Write(id, blockSize, next))
		to := f.create(fmt.Sprint(n+1), nil)
		_, err := f.Copy(volume.Span{ID: to}, volume.Span{ID: id, Offset: int64(from)}, blockSize)
		must(t, err)
		id, data = to, slices.Concat(data, next)[from:][:blockSize]
	}
	must(t, f.Close())
	segment := filepath.Join(f.path, "segments/000000000001.seg")
	must(t, os.Rename(segment, f.path+"/away"))
	f.open(volume.Options{})
	for end := 3000; end < blockSize; end += pageSize {
		if start := end - 3000; start > 0 {
			copy(data[start:], rows(random, pageSize))
			must(t, f.Write(id, int64(start), data[start:][:pageSize]))
		}
		resize(id, end)
		clear(data[end:])
	}
	must(t, os.Rename(f.path+"/away", segment))
	f.expect("3", data[:3*pageSize+3000])
}
