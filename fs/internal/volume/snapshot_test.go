package volume_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func TestASnapshotKeepsOnlyFilesThatHadAName(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	kept := rows(random, miB)
	older := f.create("older", kept)
	f.snapshot("before")
	one := f.live()
	newer := f.create("newer", rows(random, miB))
	for name, id := range map[string]volume.ID{"older": older, "newer": newer} {
		f.Hold(id) // or the background might be quicker
		must(t, f.Unlink(volume.Root, name))
	}
	after, err := f.CreateSnapshot("after")
	must(t, err)
	f.Release(older, 1)
	f.Release(newer, 1)
	if f.collect(); f.live() != one || after.Logical != 0 {
		t.Errorf("the snapshots hold %d bytes, and one file takes %d; the later one is %+v", f.live(), one, after)
	}
	f.expect(".snapshots/before/older", kept)
	must(t, f.DeleteSnapshot("before"))
	if f.collect(); f.live() != 0 {
		t.Errorf("an empty snapshot holds %d bytes", f.live())
	}
	_, err = f.Restore(context.Background(), "after", func(int64) {})
	must(t, err)
}

func (f *fixture) createMany(prefix string, count int) {
	for n := range count {
		_, err := f.Create(volume.Root, fmt.Sprint(prefix, n), volume.NewFile{Mode: syscall.S_IFREG})
		must(f.t, err)
	}
}

func TestAStoppedRestoreReadsAsDoneAndIsFinishedLater(t *testing.T) {
	f := newFixture(t)
	f.create("file", []byte("old"))
	f.snapshot("good")
	must(t, f.Unlink(volume.Root, "file"))
	f.createMany("new", 3000)
	ctx, stop := context.WithCancel(context.Background())
	if _, err := f.Restore(ctx, "good", func(int64) { stop() }); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	stop()
	for _, opts := range []volume.Options{{ReadOnly: true}, {}} {
		f.reopen(opts)
		f.expect("file", []byte("old"))
		if entries, err := f.ReadDir(volume.Root, 0, 10); len(entries) != 1 {
			t.Errorf("the root has %v: %v", entries, err)
		}
	}
}

func TestRestoringLooksAtEachPageOfTheIndexAboutOnce(t *testing.T) {
	looks := func(files int) uint64 {
		f := newFixture(t)
		f.snapshot("empty")
		f.createMany("new", files)
		f.collect()
		before := f.Store().Stats()
		_, err := f.Restore(context.Background(), "empty", func(int64) {})
		must(t, err)
		after := f.Store().Stats()
		return after.CacheHits + after.CacheMisses - before.CacheHits - before.CacheMisses
	}
	if few, many := looks(5000), looks(20000); many > 7*few {
		t.Errorf("four times the files take %d looks against %d", many, few)
	}
}

func TestASweepGoesOnWhereItStopped(t *testing.T) {
	f := newFixture(t)
	f.createMany("file", 3000)
	f.snapshot("s")
	for n := range 3000 {
		must(t, f.Unlink(volume.Root, fmt.Sprint("file", n)))
	}
	f.collect()
	// Past the volume, which would sweep by itself.
	must(t, catalog.Update(f.Store(), func(tx *catalog.Tx) error { return tx.DeleteSnapshot(1) }))
	steps := 0
	for more := true; more; steps++ {
		var err error
		more, err = new(catalog.Sweeper).Step(f.Store())
		must(t, err)
	}
	if steps < 6 || steps > 8 {
		t.Errorf("6,000 keys took %d steps", steps)
	}
}

func TestFindingASnapshotDoesNotWalkThemAll(t *testing.T) {
	f := newFixture(t)
	must(t, catalog.Update(f.Store(), func(tx *catalog.Tx) (err error) {
		for n := 0; n < 10000 && err == nil; n++ {
			_, err = tx.CreateSnapshot(fmt.Sprint(n), time.Now())
		}
		return err
	}))
	allocations := testing.AllocsPerRun(10, func() {
		_, err := f.Resolve(".snapshots/5000", false)
		must(t, err)
	})
	if entries, err := f.ReadDir(f.mustResolve(".snapshots"), volume.FirstCookie+9990, 100); allocations > 200 || len(entries) != 10 {
		t.Errorf("a lookup allocates %v times, and the list ends with %v: %v", allocations, entries, err)
	}
}

func (f *fixture) mustResolve(path string) volume.ID {
	attr, err := f.Resolve(path, false)
	must(f.t, err)
	return attr.ID
}
