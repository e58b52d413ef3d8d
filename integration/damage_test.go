package integration

import (
	"bytes"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// rotBlock flips a bit in the nth of the blocks that fill the first segment, and takes away the parity that would heal it.
func (v *volume) rotBlock(n int) {
	v.t.Helper()
	segment, middle := v.segments()[0], int64(n*blockSize+blockSize/2)
	must(v.t, writeAt(segment, middle, []byte{value(readAt(segment, middle, 1))[0] ^ 1}))
	must(v.t, os.Remove(sidecarOf(segment)))
}

// writeInOrder stores a file's blocks one after the other.
func (v *volume) writeInOrder(name string, data []byte) {
	v.t.Helper()
	must(v.t, withFile(v.path(name), os.O_WRONLY|os.O_CREATE|os.O_SYNC, func(file *os.File) (err error) {
		for at := 0; at < len(data) && err == nil; at += blockSize {
			_, err = file.Write(data[at:min(at+blockSize, len(data))])
		}
		return err
	}))
}

// withDamage returns a volume whose dir/file has lost its third block, and that file's content.
func withDamage(t *testing.T) (*volume, []byte) {
	v, data := mounted(t), noise(1, 20*blockSize)
	v.sh("mkdir mnt/dir; echo fine > mnt/other")
	v.writeInOrder("dir/file", data)
	v.unmount()
	v.rotBlock(2)
	v.mount()
	return v, data
}

func (v *volume) expectUnreadable(name string, data []byte, start, end int) {
	v.t.Helper()
	for page := 0; page < len(data); page += pageSize {
		got, err := readAt(v.path(name), int64(page), pageSize)
		if start <= page && page < end {
			expectErrno(v.t, "reading a damaged page", err, syscall.EIO)
		} else if err != nil || !bytes.Equal(got, data[page:page+pageSize]) {
			v.t.Errorf("the intact page at %d: %v", page, err)
		}
	}
}

func TestDamageIsAnErrorForItsRangeAlone(t *testing.T) {
	t.Parallel()
	v, data := withDamage(t)
	v.expectUnreadable("dir/file", data, 2*blockSize, 3*blockSize)
	eventually(t, "the log names the file", func() bool { return strings.Contains(v.log(), "path=/dir/file offset=32768") })
	v.sh("ls -lR mnt; ln mnt/dir/file mnt/link; rdcfs snapshot create mnt s; rdcfs gc mnt")
	v.rdcfs("codec", "set", "lzw", "mnt/link").expect(t, 3, "mnt/link")
	v.try("rdcfs export mnt | tar -xO ./other").expect(t, 3, "fine", "dir/file")
	v.unmount()

	before := list(t, v.store, withMtimes)
	v.rdcfs("fsck", "store").expect(t, 3, "/dir/file: bytes 32768-49151", "/link: bytes", "/.snapshots/s/link: bytes")
	before.expectAt(t, v.store, withMtimes)
	v.rdcfs("fsck", "--repair", "--json", "store").expect(t, 3, `"start": 32768`)

	v.mount()
	v.expectUnreadable("dir/file", data, 2*blockSize, 3*blockSize)
	v.sh("rm -r mnt/dir mnt/link; rdcfs snapshot delete mnt s")
}

func TestCopyThatMeetsDamageSaysHowFarItCame(t *testing.T) {
	t.Parallel()
	v, data := withDamage(t)
	// Only a copy to another codec reads the blocks. Any other shares them, with their damage.
	v.sh("touch mnt/recoded mnt/shared; rdcfs codec set lzw mnt/recoded")
	for name, want := range map[string]int{"recoded": 100 + blockSize, "shared": len(data)} {
		must(t, withFile(v.path("dir/file"), os.O_RDONLY, func(from *os.File) error {
			return withFile(v.path(name), os.O_WRONLY, func(to *os.File) error {
				if n, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), new(int64(blockSize-100)), len(data), 0); n != want {
					t.Errorf("copied %d bytes to %s: %v", n, name, err)
				}
				return nil
			})
		}))
	}
	shifted := append(make([]byte, blockSize-100), data...)
	v.twice(func() {
		v.expectFile("recoded", shifted[:2*blockSize])
		expectRightOrEIO(t, v.path("shared"), shifted, false)
		_, err := readAt(v.path("shared"), 3*blockSize, pageSize)
		expectErrno(t, "reading shared damage", err, syscall.EIO)
	})
	v.sh("rm mnt/dir/file mnt/shared")
}

func TestWritingTheSameContentHealsUnnoticedDamage(t *testing.T) {
	t.Parallel()
	v, data := withDamage(t)
	v.write("again", data)
	v.twice(func() {
		v.expectFile("again", data)
		v.expectFile("dir/file", data)
	})
}

func TestDamagedBlockIsOverwrittenPageByPage(t *testing.T) {
	t.Parallel()
	v, data := withDamage(t)
	overwrite := func(start, end int) {
		copy(data[start:end], text(uint64(start), end-start))
		must(t, writeAt(v.path("dir/file"), int64(start), data[start:end]))
	}
	expectErrno(t, "writing part of a lost page", writeAt(v.path("dir/file"), 2*blockSize+5, []byte("x")), syscall.EIO)
	overwrite(blockSize, 2*blockSize+pageSize)
	v.twice(func() { v.expectUnreadable("dir/file", data, 2*blockSize+pageSize, 3*blockSize) })
	must(t, os.Truncate(v.path("dir/file"), 3*blockSize-pageSize))
	v.rdcfs("fsck", "mnt").expect(t, 3, "bytes 36864-45055")
	data = data[:3*blockSize-pageSize]
	overwrite(2*blockSize+pageSize, len(data))
	v.twice(func() { v.expectFile("dir/file", data) })
}

func TestIndexAndJournalHealEachOther(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := mounted(t)
	v.sh(oddTree + "cp -a odd mnt/; rdcfs snapshot create mnt s; rdcfs gc mnt; rm mnt/odd/tiny")
	want := list(t, v.mnt, withIdentity)
	const garble = "dd if=/dev/zero bs=1 seek=60 count=9 conv=notrunc status=none of="
	for _, c := range []struct {
		harm   string
		status int
	}{
		{garble + "$(ls store/journal/*.log | tail -1)", 3},
		{"rm -r store/index", 0},
		{garble + "$(ls store/journal/*.checkpoint)", 3},
		{garble + "$(ls store/index/*.sst | tail -1)", 3},
		{"rm -r store/journal", 3},
		{"truncate -s 0 store/index/MANIFEST store/format", 3},
	} {
		v.unmount()
		v.sh(c.harm)
		v.rdcfs("fsck", "store").expect(t, c.status)
		v.sh("rm -rf copy; cp -a store copy; rdcfs fsck --repair copy; rdcfs fsck copy")
		v.mount()
		want.expectAt(t, v.mnt, withIdentity)
		v.sh("rdcfs fsck --repair mnt; rdcfs fsck mnt")
	}
}

func TestRepairSavesWhatItCanWhenBothAreLost(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 6*blockSize)
	v.write("grown", data[:2*blockSize])
	v.remount()
	v.sh("mkdir mnt/lost-name")
	must(t, writeAt(v.path("grown"), 2*blockSize, data[2*blockSize:4*blockSize]))
	v.remount()
	lost := v.sh("ls store/journal/*.log | tail -1")
	v.write("lost-name/child", []byte("safe"))
	must(t, writeAt(v.path("grown"), 4*blockSize, data[4*blockSize:]))
	v.unmount()
	v.sh("rm -r store/index " + lost)

	v.rdcfs("mount", "store", "mnt").expect(t, 1, "rdcfs fsck --repair")
	v.rdcfs("fsck", "store").expect(t, 3, "the journal lacks entries")
	v.rdcfs("fsck", "--repair", "store").expect(t, 3, "are lost", "damaged: /grown: bytes 32768-65535")
	v.mount()
	v.try("cat mnt/lost+found/*/child; ls store/damaged-*").expect(t, 0, "safe", ".seg")
	v.expectUnreadable("grown", data, 2*blockSize, 4*blockSize)
	v.write("grown", data)
}
