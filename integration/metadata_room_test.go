package integration

// Copies take no room for data, so it is the index and the journal that fill these volumes.

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func (v *volume) copyUntilFull(name string) {
	v.t.Helper()
	size := v.stat(name).Size
	err := withFile(v.path(name), os.O_RDONLY, func(source *os.File) (err error) {
		for i := 0; err == nil; i++ {
			err = withFile(v.path(fmt.Sprint("copy", i)), os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
				_, err := unix.CopyFileRange(int(source.Fd()), new(int64(0)), int(file.Fd()), nil, int(size), 0)
				return err
			})
		}
		return err
	})
	expectErrno(v.t, "copying", err, syscall.ENOSPC)
}

func TestDeletingCopiesGivesAllTheirRoomBack(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*testing.T) (v *volume, beforeDeleting func()){
		"on a small disk": func(t *testing.T) (*volume, func()) {
			v, _ := onDisk(t, 50*miB)
			v.mount()
			return v, func() {}
		},
		"which another program then fills": func(t *testing.T) (*volume, func()) {
			v, d := onDisk(t, 50*miB)
			v.mount()
			return v, d.hog
		},
		"under max-size": func(t *testing.T) (*volume, func()) {
			v := mounted(t)
			v.sh("rdcfs config mnt max-size 10M")
			return v, func() {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			v, beforeDeleting := prepare(t)
			v.write("file", noise(1, 4*miB))
			v.copyUntilFull("file")
			beforeDeleting()
			v.sh("rm mnt/*")
			eventually(t, "the index and the journal have shrunk", func() bool { return v.usage("").Volume["metadata_bytes"] < miB })
			v.sh("rm -f disk/hog*")
			must(t, writeSynced(v.path("new"), noise(2, 5*miB)))
			v.twice(func() { v.expectFile("new", noise(2, 5*miB)) })
		})
	}
}

func TestPunchingSharedDataLeavesRoomForDeleting(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 200*miB)
	v.mount()
	v.write("other", noise(2, 20*miB))
	v.repeat("vast", 6<<30)
	v.sh("rdcfs snapshot create mnt s")
	d.hog()
	err := withFile(v.path("vast"), os.O_WRONLY, func(file *os.File) error {
		return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 6<<30)
	})
	expectErrno(t, "punching", err, syscall.ENOSPC)
	v.sh("rdcfs snapshot delete mnt s; rm mnt/other")
	v.remount()
	if _, err := os.Stat(v.path("other")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the deleted file: %v", err)
	}
}

func TestARestoreThatCannotEndDoesNotBegin(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.repeat("vast", 1<<30)
	v.sh("rdcfs snapshot create mnt s; rm mnt/vast; rdcfs gc mnt; head -c 12M /dev/urandom > mnt/new")
	v.unmount()
	v.rdcfs("config", "store", "max-size", fmt.Sprint(v.storeSize()+2*miB)).expect(t, 0)
	v.rdcfs("snapshot", "restore", "store", "s").expect(t, 1, "the restore needs")
	v.sh("rdcfs cat store new > /dev/null; rdcfs config --unset store max-size; rdcfs snapshot restore store s; rdcfs ls store vast")
}

func TestOneCollectionRepacksAtMaxSize(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 16*miB)
	v.write("file", data)
	v.overwriteHalves("file", data, func(n int) []byte { return noise(uint64(n+2), blockSize/2) })
	v.rdcfs("config", "mnt", "max-size", fmt.Sprint(v.settledSize())).expect(t, 0)
	v.rdcfs("gc", "mnt").expect(t, 0)
	if size := v.storeSize(); size > 18*miB {
		t.Errorf("the store takes %d bytes", size)
	}
	v.twice(func() { v.expectFile("file", data) })
}
