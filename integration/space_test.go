package integration

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func available(path string) int64 {
	var st unix.Statfs_t
	value(0, unix.Statfs(path, &st))
	return int64(st.Bavail) * st.Frsize
}

const fillSize = 4 * miB

// fill writes files that do not shrink until the volume is full, and returns how many were whole.
func (v *volume) fill(prefix string, firstSeed uint64) (files uint64) {
	for ; ; files++ {
		if err := os.WriteFile(v.path(fmt.Sprint(prefix, files)), noise(firstSeed+files, fillSize), 0o644); err != nil {
			expectErrno(v.t, "filling", err, syscall.ENOSPC)
			return files
		}
	}
}

func TestFullDisk(t *testing.T) {
	long(t)
	t.Parallel()
	v, _ := onDisk(t, 512*miB)
	v.mount()
	promised := available(v.mnt)
	files := v.fill("file", 0)
	t.Logf("df promised %d MiB, and %d MiB fitted", promised/miB, files*fillSize/miB)
	if usable := int64(files * fillSize); usable < 350*miB || usable > promised || usable < promised-16*miB {
		t.Errorf("df promised %d bytes, and %d fitted", promised, usable)
	}
	if left := available(v.mnt); left > 8*miB {
		t.Errorf("df shows %d bytes free on a full disk", left)
	}
	v.twice(func() {
		for i := range files {
			v.expectFile(fmt.Sprint("file", i), noise(i, fillSize))
		}
	})
	v.sh("rm mnt/file*[02468]")
	if again := v.fill("again", 1000); again < files/2-3 {
		t.Errorf("deleting half of %d files made room for %d", files, again)
	}
}

// hog takes all that is free on the disk.
func (d *disk) hog() {
	d.v.try("fallocate -l $(($(df -B1 --output=avail disk | tail -1) - 1000000)) disk/hog$RANDOM; sync -f disk")
	d.v.try("for bs in 64k 4k 1; do dd if=/dev/zero of=disk/hog bs=$bs oflag=append conv=notrunc,fsync || true; done").expect(d.v.t, 0, "No space")
}

func TestChangesThatFreeNothingLeaveRoomForDeleting(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 120*miB)
	v.mount()
	v.write("held", noise(1, 40*miB))
	// The snapshot keeps a copy of each link that changes, so no rewrite of the journal makes up for that.
	const links = 1000
	for i := range links {
		must(t, os.Symlink(string(text(uint64(i), 4000)), v.path(fmt.Sprint("link", i))))
	}
	v.sh("rdcfs snapshot create mnt s; rm mnt/held")
	d.hog()
	var err error
	for i := 0; err == nil && i < links; i++ {
		if err = unix.Lchown(v.path(fmt.Sprint("link", i)), 1, 1); err == nil {
			must(t, syncDir(v.mnt))
		}
	}
	expectErrno(t, "filling the journal", err, syscall.ENOSPC)
	v.sh("rdcfs snapshot delete mnt s")
	v.write("new", noise(2, 10*miB))
}

func TestTruncatingNeedsNoRoomForTheLastBlock(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 100*miB)
	v.mount()
	v.write("big", noise(1, 40*miB))
	v.unmount()
	v.sh("truncate -s 9M disk/store/reserve")
	d.hog()
	v.mount()
	must(t, os.Truncate(v.path("big"), 1))
	must(t, os.Truncate(v.path("big"), 100))
	v.twice(func() { v.expectFile("big", append(noise(1, 40*miB)[:1], make([]byte, 99)...)) })
}

func TestAnotherProgramTakesTheLastByte(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 200*miB)
	v.mount()
	// Every segment gets files to keep and files to delete.
	for i := range uint64(100) {
		v.write(fmt.Sprint(i), noise(i, miB))
	}
	v.sh("rdcfs snapshot create mnt s")
	for round, crash := range []func(){v.unmount, v.kill} {
		d.hog()
		err := withFile(v.path("new"), os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
			_, err := file.Write(noise(500, 8*miB))
			return errors.Join(err, file.Sync())
		})
		expectErrno(t, "a write", err, syscall.ENOSPC)
		crash()
		d.hog()
		v.mount()
		v.expectFile("99", noise(99, miB))
		v.rdcfs("fsck", "mnt").expect(t, 0)
		if round == 0 {
			v.rdcfs("snapshot", "delete", "mnt", "s").expect(t, 0)
		}
	}
	v.sh("rm mnt/*[0-7]")
	v.write("new", noise(500, 30*miB))
	v.twice(func() {
		v.expectFile("new", noise(500, 30*miB))
		v.expectFile("58", noise(58, miB))
	})
}

// expectCompact compares a collected store with a fresh copy of its files.
func (v *volume) expectCompact() {
	v.rdcfs("gc", "mnt").expect(v.t, 0, "freed")
	fresh := newVolume(v.t)
	v.rdcfs("import", fresh.store, "mnt", "/").expect(v.t, 0)
	size, freshSize := v.storeSize(), fresh.storeSize()
	v.t.Logf("the store takes %.2f times what a fresh copy does", float64(size)/float64(freshSize))
	if size > freshSize*5/4 {
		v.t.Errorf("the store takes %d bytes, and a fresh copy %d", size, freshSize)
	}
}

func TestCollectingAfterDeletingMostFiles(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	for i := range uint64(3000) {
		v.write(fmt.Sprint(i), text(i, int(i*37%20000)))
	}
	v.remount()
	v.sh("rm mnt/*[1-9]")
	v.expectCompact()
	v.twice(func() { v.expectFile("2990", text(2990, 2990*37%20000)) })
}

func TestOverwritingKeepsTheStoreSmall(t *testing.T) {
	long(t)
	t.Parallel()
	v, data, random := mounted(t), noise(1, 24*miB), rand.New(rand.NewPCG(*seed, 2))
	v.write("file", data)
	fresh, peak := v.settledSize(), int64(0)
	must(t, withFile(v.path("file"), os.O_WRONLY, func(file *os.File) (err error) {
		const chunk = 24 * kiB
		for i := 0; i < 10*len(data)/chunk && err == nil; i++ {
			offset := random.IntN(len(data)/pageSize-6) * pageSize
			copy(data[offset:], noise(random.Uint64(), chunk))
			if _, err = file.WriteAt(data[offset:offset+chunk], int64(offset)); i%100 == 99 && err == nil {
				err, peak = file.Sync(), max(peak, v.storeSize())
			}
		}
		return err
	}))
	t.Logf("a fresh copy takes %d MiB, and the store at most %d MiB", fresh/miB, peak/miB)
	if peak > 2*fresh+128*miB {
		t.Errorf("the store reached %d bytes, and a fresh copy takes %d", peak, fresh)
	}
	v.expectCompact()
	v.twice(func() { v.expectFile("file", data) })
}

func TestSpaceComesBackByItself(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", noise(1, 40*miB))
	v.sh("rdcfs sync mnt; rm mnt/file")
	eventually(t, "the store shrinks", func() bool { return v.storeSize() < 10*miB })
}

func TestAFileThatStartsWithSharedDataIsFreedOnAFullDisk(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 130*miB)
	v.mount()
	shared := noise(1, miB)
	v.write("kept", shared)
	v.write("deleted", append(bytes.Repeat(shared, 17), noise(2, 48*miB)...))
	v.unmount()
	// As it is after a sweep has taken its part.
	must(t, os.Truncate(v.store+"/reserve", 12*miB))
	d.hog()
	v.mount()
	v.sh("rm mnt/deleted")
	v.write("new", noise(3, miB))
	v.expectFile("kept", shared)
}

// Removing any one of the references to a block frees nothing.
func TestDeletedCopiesAreFreedOnAFullDisk(t *testing.T) {
	t.Parallel()
	// The first MiB is still in use, where kept says.
	for name, c := range map[string]struct{ prepare, free, kept string }{
		"files, beside an open one":      {"cp mnt/a mnt/b; head -c 1M mnt/a > mnt/c", "exec 3< mnt/c; rm mnt/[abc]", "<&3"},
		"a shifted copy, one by one":     {"(echo; cat mnt/a) > mnt/b; head -c 1M mnt/a > mnt/c", "rm mnt/b; ! touch mnt/d; rm mnt/a", "mnt/c"},
		"the end of a file that repeats": {"cat mnt/a mnt/a > mnt/b; rm mnt/a", "truncate -s 1M mnt/b", "mnt/b"},
		"a snapshot, beside another": {
			"cp mnt/a mnt/b; rdcfs snapshot create mnt s; rm mnt/a; truncate -s 1M mnt/b; rdcfs snapshot create mnt t; rm mnt/b",
			"rdcfs snapshot delete mnt s", "mnt/.snapshots/t/b",
		},
		"a file and a snapshot": {
			"head -c 1M mnt/a > mnt/c; rdcfs snapshot create mnt s; cp mnt/a mnt/b; rm mnt/a",
			"rdcfs snapshot delete mnt s; rm mnt/b", "mnt/c",
		},
	} {
		t.Run(name, func(t *testing.T) {
			v, d := onDisk(t, 130*miB)
			v.mount()
			v.write("a", noise(1, 50*miB))
			v.sh("head -c 1M mnt/a > want; " + c.prepare)
			v.unmount()
			// As it is after other deletions have taken their part.
			must(t, os.Truncate(v.store+"/reserve", 9*miB))
			d.hog()
			v.mount()
			v.sh(c.free + "; head -c 1M /dev/urandom | dd of=mnt/new bs=1M conv=fsync; cmp want " + c.kept)
		})
	}
}
