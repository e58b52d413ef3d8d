package integration

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
)

var copies = flag.Int("copies", 2, "times to copy a working store, in each way")

// archivist adds files that never change, between others that it deletes. So compaction keeps moving their blocks.
type archivist struct{ synced atomic.Uint64 }

func archived(number uint64) []byte { return noise(number, 1+int(number*7919%100000)) }

func (a *archivist) step(v *volume, random *rand.Rand) error {
	number := a.synced.Load()
	err := cmp.Or(
		writeSynced(v.path("waste"), noise(random.Uint64(), 200*kiB)),
		writeSynced(v.path("incoming"), archived(number)),
	)
	if err == nil {
		err = cmp.Or(os.Rename(v.path("incoming"), v.path(fmt.Sprint("archive/", number))), syncDir(v.path("archive")))
	}
	if err == nil {
		a.synced.Add(1)
	}
	return err
}

func (a *archivist) verify(_ *testing.T, v *volume) { expectArchive(v, a.synced.Load()) }

func expectArchive(v *volume, files uint64) {
	for number := range files {
		v.expectFile(fmt.Sprint("archive/", number), archived(number))
	}
}

// collector is a keeper that recodes nothing, since that would change every file's blocks.
type collector struct{}

func (collector) step(v *volume, _ *rand.Rand) error {
	if result := v.rdcfs("gc", "mnt"); result.status != 0 {
		return errors.New(result.String())
	}
	return nil
}

func (collector) verify(t *testing.T, v *volume) { v.rdcfs("fsck", "mnt").expect(t, 0) }

// copyJournalTo also takes the small files at the store's top. It tries again if a checkpoint comes between.
func (v *volume) copyJournalTo(to *volume) {
	eventually(v.t, "the journal keeps its files during a copy", func() bool {
		return v.try(fmt.Sprintf(`to=%q; rm -rf "$to"; mkdir -p "$to/journal" "$to/segments"; cp -a store/format* "$to"
			[ ! -e store/keys ] || cp -a store/keys* "$to"
			before=$(ls store/journal); cp -a store/journal/head "$to/journal"; cp -a store/journal/*.*[gt] "$to/journal"
			[ "$before" = "$(ls store/journal)" ]`, to.store)).status == 0
	})
}

// copySegmentsTo goes from the oldest to the newest, as blocks do when compaction moves them.
func (v *volume) copySegmentsTo(to *volume) {
	for last := ""; ; {
		segments := v.segments()
		next := slices.IndexFunc(segments, func(path string) bool { return path > last })
		if next < 0 {
			return
		}
		last = segments[next]
		for _, path := range []string{last, sidecarOf(last)} {
			if data := readIfThere(v.t, path); data != nil {
				must(v.t, os.WriteFile(to.store+path[len(v.store):], data, 0o600))
			}
		}
	}
}

// expectRightOrEIO reads each page that a file has, and with zerosToo allows what was not written yet.
func expectRightOrEIO(t *testing.T, path string, want []byte, zerosToo bool) {
	t.Helper()
	info, err := os.Stat(path)
	if os.IsNotExist(err) {
		return
	}
	must(t, err)
	if info.Size() > int64(len(want)) || !zerosToo && info.Size() < int64(len(want)) {
		t.Fatalf("%s has %d bytes, want %d", path, info.Size(), len(want))
	}
	for at := int64(0); at < info.Size(); at += pageSize {
		got, err := readAt(path, at, pageSize)
		if !errors.Is(err, syscall.EIO) {
			must(t, err)
		}
		for i, b := range got {
			if b != want[int(at)+i] && (b != 0 || !zerosToo) {
				t.Fatalf("%s has a byte at %d that was never written", path, int(at)+i)
			}
		}
	}
}

func (v *volume) expectNoWrongBytes() {
	expectRightOrEIO(v.t, v.path("log"), logContent(), true)
	entries, _ := os.ReadDir(v.path("archive")) // the directory itself may be lost
	for _, entry := range entries {
		expectRightOrEIO(v.t, v.path("archive/"+entry.Name()), archived(value(strconv.ParseUint(entry.Name(), 10, 64))), false)
	}
	if got, err := os.ReadFile(v.path("document")); err == nil {
		var version uint64
		if _, err := fmt.Sscan(string(got), &version); err != nil || !bytes.Equal(got, document(version)) {
			v.t.Fatalf("the document has %d bytes that are not version %d", len(got), version)
		}
	}
}

func TestRepairOfACopyOfAWorkingStore(t *testing.T) {
	t.Parallel()
	v, archive := mounted(t), &archivist{}
	v.sh("mkdir mnt/archive; rdcfs sync mnt")
	w := newWorkload(v)
	w.activities = append(slices.DeleteFunc(w.activities, func(a activity) bool {
		_, recodes := a.(*keeper)
		return recodes
	}), archive, collector{})
	for i := 0; i < *copies && !t.Failed(); i++ {
		careless, ordered := newVolume(t), newVolume(t)
		var synced uint64
		w.runThrough(func() {
			v.try(fmt.Sprintf("cp -a store %q", careless.store)) // it complains of the files that vanish
			eventually(t, "a file is synced", func() bool { return archive.synced.Load() > 0 })
			synced = archive.synced.Load()
			v.copyJournalTo(ordered)
			v.rdcfs("gc", "mnt").expect(t, 0)
			v.copySegmentsTo(ordered)
		}, v.kill)
		w.recoverFromCrash()
		for _, c := range []*volume{careless, ordered} {
			result := c.rdcfs("fsck", "--repair", "store")
			if result.status != 0 && result.status != 3 {
				t.Fatal(result)
			}
			if !c.tryMount() {
				t.Fatalf("a copy does not mount after this repair: %v", result)
			}
			if c.expectNoWrongBytes(); c == ordered {
				expectArchive(c, synced)
			}
			c.unmount()
			must(t, os.RemoveAll(c.store))
		}
	}
}

func TestCopyWhoseJournalIsOlderThanACompaction(t *testing.T) {
	t.Parallel()
	v, c := mounted(t), newVolume(t)
	for i := range uint64(80) {
		v.write(fmt.Sprint(i), noise(i, scaled(miB, 256*kiB)))
	}
	v.sh("rdcfs sync mnt")
	first := v.segments()[0]
	v.copyJournalTo(c)
	v.sh("rm mnt/*[13579]; rdcfs gc mnt")
	if slices.Contains(v.segments(), first) {
		t.Fatal("nothing was compacted")
	}
	v.copySegmentsTo(c)
	c.mount()
	c.twice(func() {
		for i := uint64(0); i < 80; i += 2 {
			c.expectFile(fmt.Sprint(i), noise(i, scaled(miB, 256*kiB)))
		}
		// It was deleted after the journal was copied.
		expectRightOrEIO(t, c.path("1"), noise(1, scaled(miB, 256*kiB)), false)
	})
	c.sh("rm mnt/*[13579]")
}

func TestBlocksFoundInAnOlderSegmentKeepTheStoreItsRemotesWriter(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.sh(`mkdir source; head -c 200K /dev/urandom > source/kept; head -c 200K /dev/urandom > source/gone
		rdcfs import store source .; cp -a store/segments older
		rm source/gone; rdcfs import --delete store source .; rdcfs gc store; rdcfs config store remote ./remote; rdcfs push store
		rm -r store/segments; mv older store/segments
		rdcfs fsck --repair store; rdcfs push store; rdcfs cat remote kept | cmp - source/kept`)
}
