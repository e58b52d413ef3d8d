package integration

// Each of these has cost the users of some other filesystem data or time.

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestFileWithDataNeverReportsNoBlocks(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("tiny", []byte("x"))
	v.sh("truncate -s 1M mnt/mapped; touch mnt/unflushed; stat mnt/*")
	unflushed, mapped := value(os.OpenFile(v.path("unflushed"), os.O_RDWR, 0)), value(os.OpenFile(v.path("mapped"), os.O_RDWR, 0))
	value(unflushed.Write(text(1, 5000)))
	unmap := value(writeMapped(mapped, 500000, []byte("data")))
	check := func() {
		for _, name := range []string{"tiny", "unflushed", "mapped"} {
			if v.stat(name).Blocks == 0 {
				t.Errorf("%s has no blocks", name)
			}
		}
		v.sh("rm -rf out; mkdir out; tar -cS -C mnt . | tar -x -C out; diff -r out mnt")
	}
	check()
	must(t, unmap())
	must(t, unflushed.Close())
	must(t, mapped.Close())
	v.twice(check)
}

func extents(t *testing.T, file *os.File) (bounds []int64) {
	for at, whence := int64(0), unix.SEEK_DATA; ; whence ^= unix.SEEK_DATA ^ unix.SEEK_HOLE {
		var err error
		if at, err = file.Seek(at, whence); err != nil {
			expectErrno(t, "the last seek", err, syscall.ENXIO)
			return bounds
		}
		bounds = append(bounds, at)
	}
}

func TestSeekDataSeesBufferedAndMappedWrites(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	file := value(os.Create(v.path("file")))
	must(t, file.Truncate(8*miB))
	value(file.WriteAt(text(1, blockSize), 0))
	must(t, file.Sync())
	value(file.WriteAt(text(2, blockSize), blockSize))
	value(file.WriteAt([]byte("buffered"), miB+5))
	unmap := value(writeMapped(file, 4*miB+5, []byte("mapped")))
	value(file.WriteAt([]byte("beyond"), 9*miB))
	check := func(file *os.File) error {
		want := []int64{0, 2 * blockSize, miB, miB + blockSize, 4 * miB, 4*miB + blockSize, 9 * miB, 9*miB + 6}
		if got := extents(t, file); !slices.Equal(got, want) {
			t.Errorf("the extents are %v, want %v", got, want)
		}
		v.sh("cp --sparse=always mnt/file copy; cmp mnt/file copy")
		return nil
	}
	must(t, check(file))
	must(t, unmap())
	must(t, file.Close())
	v.twice(func() { must(t, withFile(v.path("file"), os.O_RDONLY, check)) })
}

func TestCopiesKeepTheirTimesAndIdentity(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	needTools(t, "rsync")
	v := mounted(t)
	v.sh(oddTree + "cp -a odd mnt/cp; rsync -aHAX odd/ mnt/rsync/")
	v.sh(`cd mnt; seq 9 > written; seq 9 >> written; seq 9 > changed; cp written moved; mv moved renamed; ln renamed linked
		cp written cut; truncate -s 2 cut; cp written allocated; fallocate -l 1M allocated; cp written acl; setfacl -m u:5:r acl
		chmod 600 changed; setfattr -n user.a -v b changed; cp written unlinked; ln unlinked gone; rm gone`)
	source, before := list(t, v.dir+"/odd", withMtimes), list(t, v.mnt, withIdentity)
	v.twice(func() {
		source.expectAt(t, v.path("cp"), withMtimes)
		if changes := v.sh("rsync -aHAXi odd/ mnt/rsync/"); changes != "" {
			t.Errorf("a second rsync found:\n%s", changes)
		}
		before.expectAt(t, v.mnt, withIdentity)
	})
}

func TestListingWhileDeleting(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	const files = 1500
	v.twice(func() {
		for i := range files {
			v.write(fmt.Sprint("file", i), nil)
		}
		must(t, withFile(v.mnt, os.O_RDONLY, func(dir *os.File) error {
			first := value(dir.Readdirnames(5))
			value(dir.Seek(0, io.SeekStart))
			if again := value(dir.Readdirnames(5)); !slices.Equal(first, again) {
				t.Errorf("after a rewind the listing starts %v, not %v", again, first)
			}
			value(dir.Seek(0, io.SeekStart))
			readSome := func() []string {
				buf := make([]byte, 512)
				_, _, names := unix.ParseDirent(buf[:value(unix.Getdents(int(dir.Fd()), buf))], -1, nil)
				return names
			}
			deleted := 0
			for names := readSome(); len(names) > 0; {
				position := value(dir.Seek(0, io.SeekCurrent))
				next := readSome()
				for _, name := range names {
					must(t, os.Remove(v.path(name)))
					deleted++
				}
				value(dir.Seek(position, io.SeekStart))
				if names = readSome(); !slices.Equal(names, next) {
					t.Fatalf("after a seek the listing goes on %v, not %v", names, next)
				}
			}
			if deleted != files {
				t.Errorf("listed %d of %d files", deleted, files)
			}
			return nil
		}))
	})
}

func TestRenameOntoADirectoryThatIsNotEmptyFails(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir mnt/lock mnt/rival; touch mnt/lock/owner")
	v.twice(func() {
		expectErrno(t, "rename", unix.Rename(v.path("rival"), v.path("lock")), syscall.ENOTEMPTY)
		v.sh("test -d mnt/rival -a -f mnt/lock/owner")
	})
}

func TestOwnAttributesAreNotListed(t *testing.T) {
	t.Parallel()
	needTools(t, "rsync", "getfattr")
	v := mounted(t)
	v.sh("touch mnt/file; setfattr -n user.rdcfs.codec -v lzw mnt/file mnt; setfattr -n user.mine -v 1 mnt/file")
	v.twice(func() {
		got := v.sh("rsync -aX mnt/ out/; getfattr -m - mnt mnt/file out out/file")
		if want := "# file: mnt/file\nuser.mine\n\n# file: out/file\nuser.mine\n\n"; got != want {
			t.Error(got)
		}
	})
}

func TestShrinkingAndGrowingGivesZeros(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), text(1, 20*miB)
	sizes := []int{0, 1, blockSize - 1, blockSize, 3*blockSize + 5000}
	for _, size := range sizes {
		for i, length := range []int{4*blockSize - 9, len(data)} {
			name := fmt.Sprint(size, "-", i)
			v.write(name, data[:length])
			must(t, os.Truncate(v.path(name), int64(size)))
			must(t, writeAt(v.path(name), int64(length), []byte("end")))
		}
	}
	v.twice(func() {
		for _, size := range sizes {
			for i, length := range []int{4*blockSize - 9, len(data)} {
				v.expectFile(fmt.Sprint(size, "-", i), slices.Concat(data[:size], make([]byte, length-size), []byte("end")))
			}
		}
	})
}

func TestSmallWritesDoNotBloatTheStore(t *testing.T) {
	t.Parallel()
	needTools(t, "rsync")
	data := text(1, 2*miB)
	sizeAfter := func(fill func(v *volume)) int64 {
		v := mounted(t)
		must(t, os.WriteFile(v.dir+"/source", data, 0o644))
		fill(v)
		v.twice(func() { v.expectFile("file", data) })
		return v.settledSize()
	}
	atOnce := sizeAfter(func(v *volume) { v.write("file", data) })
	for how, fill := range map[string]func(v *volume){
		"rsync --sparse": func(v *volume) { v.sh("rsync --sparse source mnt/file") },
		"a log": func(v *volume) {
			for line := range slices.Chunk(data, 500) {
				must(t, withFile(v.path("file"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, func(file *os.File) error {
					_, err := file.Write(line)
					return err
				}))
			}
		},
	} {
		if size := sizeAfter(fill); size > atOnce+atOnce/4 {
			t.Errorf("%s takes %d bytes, and one write %d", how, size, atOnce)
		}
	}
}

func TestRewritingUnchangedBytesStoresNothing(t *testing.T) {
	t.Parallel()
	needTools(t, "rsync")
	v := mounted(t)
	must(t, os.WriteFile(v.dir+"/source", text(1, 4*miB+777), 0o644))
	v.sh("cp source mnt/file; rdcfs snapshot create mnt s")
	before := v.sh("ls -l store/segments")
	v.twice(func() {
		v.sh("rsync --inplace --ignore-times source mnt/file; dd if=source of=mnt/file bs=1000 conv=notrunc,fsync status=none")
		if after := v.sh("ls -l store/segments"); after != before {
			t.Errorf("the segments were\n%sand are\n%s", before, after)
		}
	})
}

func TestGoFUSEKeepsNoNameForItself(t *testing.T) {
	t.Parallel()
	const name = ".go-fuse-epoll-hack"
	v := mounted(t)
	v.sh("cd mnt; test ! -e " + name + "; echo mine > x; mv x " + name)
	v.twice(func() { v.expectFile(name, []byte("mine\n")) })
	v.sh("cd mnt; rm " + name + "; mkdir " + name + "; rmdir " + name + `; test -z "$(ls -A)"`)
}

func TestDeletedSnapshotNeverLooksEmpty(t *testing.T) {
	t.Parallel()
	needTools(t, "rsync")
	v := mounted(t)
	v.sh("mkdir mnt/d; seq 5000 > mnt/d/a; seq 6000 > mnt/d/b; cp -r mnt/d home; rdcfs snapshot create mnt x")
	dir, file := value(os.Open(v.path(".snapshots/x/d"))), value(os.Open(v.path(".snapshots/x/d/a")))
	result := v.try(`top=$PWD; cd mnt/.snapshots/x/d; rdcfs snapshot delete $top/mnt x; rdcfs gc $top/mnt; rsync -a --delete ./ $top/home/`)
	if left := v.sh("ls home"); result.status == 0 || left != "a\nb\n" {
		t.Errorf("rsync left %q, with %v", left, result)
	}
	_, err := dir.Readdirnames(0)
	expectErrno(t, "listing", err, syscall.ESTALE)
	_, err = io.ReadAll(file)
	expectErrno(t, "reading", err, syscall.ESTALE)
	_, err = file.Seek(0, unix.SEEK_DATA)
	expectErrno(t, "seeking", err, syscall.ESTALE)
	_, _ = dir.Close(), file.Close() // they may be stale too
	v.sh("rdcfs snapshot create mnt x; diff -r home mnt/.snapshots/x/d")
	v.sh("rdcfs snapshot create mnt y; ls -lR mnt/.snapshots; rdcfs snapshot delete mnt y")
	expectErrno(t, "a snapshot that nobody was in", unix.Access(v.path(".snapshots/y"), unix.F_OK), syscall.ENOENT)
}

// writeAsync writes through the kernel's asynchronous interface, and waits for the result.
func writeAsync(context uintptr, file *os.File, data []byte) error {
	const pwrite = 1
	request := &struct {
		_         [2]uint64
		opcode, _ uint16
		fd        uint32
		buffer    *byte
		length    uint64
		_         [3]uint64
	}{opcode: pwrite, fd: uint32(file.Fd()), buffer: &data[0], length: uint64(len(data))}
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinner.Pin(request)
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, context, 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	var event struct{ _, _, result, _ int64 }
	for {
		_, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, context, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
		if errno == 0 && event.result == int64(len(data)) {
			return nil
		} else if errno != syscall.EINTR {
			return fmt.Errorf("the write gave %d: %w", event.result, errno)
		}
	}
}

func TestCacheKeepsNothingThatADirectWriteReplaced(t *testing.T) {
	t.Parallel()
	const size = 256 * kiB
	v := mounted(t)
	v.write("file", make([]byte, size))
	var context uintptr
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&context)), 0); errno != 0 {
		lacking(t, "asynchronous I/O: "+errno.Error())
	}
	defer unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0) //nolint:errcheck // nothing is in progress
	var readers sync.WaitGroup
	var done atomic.Bool
	defer readers.Wait()
	defer done.Store(true)
	for range 2 {
		readers.Go(func() {
			for !done.Load() {
				value(os.ReadFile(v.path("file")))
			}
		})
	}
	must(t, withFile(v.path("file"), os.O_WRONLY|unix.O_DIRECT, func(file *os.File) error {
		for round := range uint64(300) {
			data := noise(round, size)
			if err := writeAsync(context, file, data); err != nil {
				return err
			}
			if at := firstDifference(value(os.ReadFile(v.path("file"))), data); at >= 0 {
				return fmt.Errorf("in round %d, the cache is stale from byte %d", round, at)
			}
		}
		return nil
	}))
}
