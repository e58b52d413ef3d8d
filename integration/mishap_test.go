package integration

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/admin"
)

var fullSize = flag.Bool("full-size", false, "run the tests that are scaled down at their full size")

func scaled(full, small int) int {
	if *fullSize {
		return full
	}
	return small
}

func TestTwoViewsOfOneStoreLoseNothingThatWasConfirmed(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needFUSE(t)
	needTools(t, "bindfs")
	shared := newVolume(t)
	shared.sh("rdcfs init store")
	var views [2]*volume
	for i := range views {
		v := newVolume(t)
		v.sh(fmt.Sprintf("mkdir store; bindfs %q store", shared.store))
		t.Cleanup(func() { must(t, errors.Join(unix.Unmount(v.store, unix.MNT_DETACH), os.Remove(v.store))) })
		views[i] = v
	}
	views[0].mount()
	confirmed := map[string][]byte{}
	if !views[1].tryMount() {
		outcome{stdout: views[1].log()}.expect(t, 0, "in use")
	}
	for i, v := range views {
		if name, data := fmt.Sprint(i), noise(uint64(i), miB); v.isMounted() && writeSynced(v.path(name), data) == nil {
			confirmed[name] = data
		}
	}
	if len(confirmed) != 1 {
		t.Errorf("%d writers succeeded", len(confirmed))
	}
	for _, v := range slices.Backward(views[:]) {
		if v.isMounted() {
			v.rdcfs("umount", "mnt") // one that has lost the store says so
		}
		eventually(t, "the daemon exits", v.hasExited)
	}
	shared.mount()
	for name, data := range confirmed {
		shared.expectFile(name, data)
	}
	shared.unmount()
}

func TestSegmentOfADivergedCopyIsDamage(t *testing.T) {
	t.Parallel()
	v, c := mounted(t), newVolume(t)
	v.write("old", noise(0, miB))
	v.unmount()
	v.sh(fmt.Sprintf("cp -a store %q", c.store))
	for i, each := range []*volume{v, c} {
		each.mount()
		each.write("new", noise(uint64(1+i), miB))
		each.unmount()
	}
	own, foreign := slices.Max(v.segments()), slices.Max(c.segments())
	if filepath.Base(own) != filepath.Base(foreign) {
		t.Fatalf("%s cannot pass for %s", foreign, own)
	}
	v.sh(fmt.Sprintf("cp %q %q store/segments", foreign, sidecarOf(foreign)))
	v.mount()
	v.expectUnreadable("new", noise(1, miB), 0, miB)
	v.rdcfs("fsck", "mnt").expect(t, 3, "damaged: /new")
	v.write("again", noise(1, miB))
	v.twice(func() {
		v.expectFile("again", noise(1, miB))
		v.expectFile("old", noise(0, miB))
	})
}

func TestWritingIntoASegmentThatIsAwayLosesNothing(t *testing.T) {
	t.Parallel()
	v, data, page := mounted(t), noise(1, miB), noise(2, pageSize)
	v.write("file", data)
	v.remount()
	segment := v.segments()[0]
	must(t, os.Rename(segment, v.dir+"/away"))
	err := withFile(v.path("file"), os.O_WRONLY, func(file *os.File) error {
		_, err := file.WriteAt(page, blockSize+pageSize)
		return errors.Join(err, file.Sync())
	})
	must(t, os.Rename(v.dir+"/away", segment))
	if err == nil {
		copy(data[blockSize+pageSize:], page)
	}
	v.twice(func() { v.expectFile("file", data) })
}

func TestSegmentThatIsDeletedWhileOpenIsMissed(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, miB)
	v.write("file", data)
	v.remount()
	v.expectFile("file", data)
	must(t, os.Remove(v.segments()[0]))
	v.rdcfs("fsck", "mnt").expect(t, 3, "damaged: /file")
	v.write("copy", data)
	v.twice(func() {
		v.expectFile("copy", data)
		v.expectFile("file", data)
	})
}

// repeat makes a large file of one shared MiB.
func (v *volume) repeat(name string, size int64) {
	v.write(name, noise(1, miB))
	must(v.t, withFile(v.path(name), os.O_RDWR, func(file *os.File) (err error) {
		for end := int64(miB); end < size && err == nil; {
			_, err = unix.CopyFileRange(int(file.Fd()), new(int64(0)), int(file.Fd()), &end, int(min(end, size-end)), 0)
		}
		return err
	}))
}

func TestDeletingAVastSnapshotOnAFullDiskLeavesRoomToFreeMore(t *testing.T) {
	long(t)
	t.Parallel()
	v, d := onDisk(t, scaled(500, 200)*miB)
	v.mount()
	size := scaled(100, 40) * miB
	v.write("file", noise(2, size))
	v.repeat("vast", int64(scaled(24, 2))<<30)
	v.sh("rdcfs snapshot create mnt s; rm mnt/vast")
	v.rdcfs("gc", "mnt").expect(t, 0)
	d.hog()
	v.sh("rdcfs snapshot delete mnt s")
	v.remount()
	v.sh("rm mnt/file")
	eventually(t, "the file's room comes back", func() bool { return v.usage("").Volume["reclaimable_bytes"] < 9*miB && len(v.segments()) <= 2 })
	must(t, writeSynced(v.path("new"), noise(3, size/8)))
}

func TestSnapshotAfterDeletingKeepsNothing(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", noise(1, scaled(200, 30)*miB))
	v.sh("rdcfs sync mnt; rm mnt/file; rdcfs snapshot create mnt s; rdcfs gc mnt")
	if size, held := v.storeSize(), v.usage("").Volume["snapshot_bytes"]; size > 2*miB || held > 0 {
		t.Errorf("the store takes %d bytes, and the snapshot holds %d", size, held)
	}
}

func TestExportWorksDuringARestoreAndWritersWait(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", noise(1, 8*miB))
	v.sh("rdcfs snapshot create mnt s; echo after > mnt/file")
	v.repeat("many", 100_000*blockSize)
	v.unmount()
	// The export outgrows its pipe, so the restore cannot end before the pipe is read.
	v.sh(`rdcfs snapshot restore store s & restore=$!
		until [ -S store/control ]; do kill -0 $restore; sleep 0.01; done
		rdcfs export store | {
			dd bs=512 count=1 iflag=fullblock status=none
			[ "$(rdcfs cat store file | wc -c)" = 8388608 ]
			kill -0 $restore
			rdcfs snapshot create store later > /dev/null &
			cat
			wait $!
		} > out.tar
		wait $restore; [ ! -e store/control ]; [ "$(tar -tf out.tar | grep -c many)" = 0 ]`)
	v.mount()
	v.expectFile(".snapshots/later/file", noise(1, 8*miB))
	v.sh("tar -xOf out.tar | cmp - mnt/file")
}

func TestExportWorksAfterCtrlCOfARestore(t *testing.T) {
	long(t)
	t.Parallel()
	v := mounted(t)
	v.sh("echo before > mnt/file; rdcfs snapshot create mnt s; echo after > mnt/file")
	v.repeat("many", int64(scaled(500_000, 250_000))*blockSize)
	v.unmount()
	journal := func() string { return string(value(readAt(v.store+"/journal/head", 0, 8))) }
	before := journal()
	var said strings.Builder
	restore := exec.Command(program, "snapshot", "restore", v.store, "s")
	restore.Stderr = &said
	must(t, restore.Start())
	eventually(t, "the restore has begun", func() bool { return journal() != before })
	must(t, restore.Process.Signal(syscall.SIGINT))
	if err := restore.Wait(); err != nil && !strings.Contains(said.String(), "interrupted") {
		t.Fatalf("%v: %s", err, &said)
	}
	t.Logf("the restore ended with %v: %s", restore.ProcessState, &said)
	if got := v.sh("rdcfs export store | tar -xO"); got != "before\n" {
		t.Errorf("the export has %d bytes", len(got))
	}
	v.mount()
	v.sh("[ $(ls mnt) = file ]; [ -s mnt/.snapshots/before-restore-*/many ]")
}

// pagesFor counts the pages of the index that some work looks at, on a fresh mount.
func (v *volume) pagesFor(work func()) int64 {
	v.unmount()
	metric := v.mountWithMetrics()
	pages := func() int64 { return metric("cache_hits_total") + metric("cache_misses_total") }
	before := pages()
	work()
	return pages() - before
}

func TestFindingASnapshotCostsTheSameAmongMany(t *testing.T) {
	long(t)
	t.Parallel()
	v, taken := mounted(t), 0
	cost := func(snapshots int) int64 {
		for ; taken < snapshots; taken++ {
			value(admin.CreateSnapshot(t.Context(), v.mnt, fmt.Sprint("s", taken)))
		}
		return v.pagesFor(func() { v.sh(fmt.Sprintf("[ $(ls -l mnt/.snapshots | grep -c ^d) = %d ]", snapshots)) }) / int64(snapshots)
	}
	few, many := cost(100), cost(scaled(10_000, 1000))
	if t.Logf("a snapshot costs %d pages among 100, and %d among %d", few, many, taken); many > 2*few+2 {
		t.Error("that grows with their number")
	}
}

func TestBlocksAreStillFetchedTogetherAfterCompaction(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 16*miB)
	for at := 0; at < len(data); at += miB {
		must(t, writeAt(v.path("kept"), int64(at), data[at:at+miB]))
		must(t, writeAt(v.path("doomed"), int64(at), noise(uint64(2+at), miB)))
		v.sh("rdcfs sync mnt")
	}
	reads := func() (calls int64) {
		_, rest, _ := strings.Cut(string(value(os.ReadFile(fmt.Sprintf("/proc/%d/io", v.daemon.Process.Pid)))), "syscr:")
		value(fmt.Sscan(rest, &calls))
		return calls
	}
	cost := func() int64 {
		v.remount()
		before := reads()
		v.expectFile("kept", data)
		return reads() - before
	}
	before := cost()
	v.sh("rm mnt/doomed; rdcfs gc mnt")
	after := cost()
	if t.Logf("the daemon made %d reads, and now makes %d", before, after); after > 2*before {
		t.Error("the blocks are fetched one by one")
	}
}
