package integration

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	rdcfs "github.com/rdcfs/rdcfs/fs"
)

const immutable, appendOnly, noDump, noAtime = 0x10, 0x20, 0x40, 0x80

func (v *volume) chattr(name string, flags int) error {
	return withFile(v.path(name), os.O_RDONLY, func(f *os.File) error {
		return unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, flags)
	})
}

func (v *volume) expectFlags(name string, want uint32) {
	v.t.Helper()
	must(v.t, withFile(v.path(name), os.O_RDONLY, func(f *os.File) error {
		got, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
		if got != want {
			v.t.Errorf("%s has the flags %#x, want %#x", name, got, want)
		}
		return err
	}))
}

func appendTo(path, data string) error {
	return withFile(path, os.O_WRONLY|os.O_APPEND, func(f *os.File) error {
		_, err := f.WriteString(data)
		return err
	})
}

func TestKernelLeavesProtectedFilesAlone(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	v.sh("cd mnt; mkdir -p {i,a}.d/full; for f in i a other {i,a}.d/{f,full/f}; do echo data > $f; done")
	for name, flags := range map[string]int{"i": immutable, "a": appendOnly, "i.d": immutable, "a.d": appendOnly | noDump} {
		must(t, v.chattr(name, flags))
	}
	expectErrno(t, "a flag that is not kept", v.chattr("other", 0x4), syscall.EOPNOTSUPP)
	v.twice(func() {
		v.expectFlags("i", immutable)
		v.expectFlags("a.d", appendOnly|noDump)
		for _, name := range []string{"i", "a", "i.d", "a.d"} {
			path := v.path(name)
			expectErrno(t, "removing "+name, os.Remove(path), syscall.EPERM)
			expectErrno(t, "renaming "+name, os.Rename(path, v.path("new")), syscall.EPERM)
			expectErrno(t, "exchanging "+name, unix.Renameat2(0, v.path("other"), 0, path, unix.RENAME_EXCHANGE), syscall.EPERM)
			expectErrno(t, "chmod of "+name, os.Chmod(path, 0o700), syscall.EPERM)
			expectErrno(t, "chown of "+name, os.Chown(path, 1, 1), syscall.EPERM)
			expectErrno(t, "dating "+name, os.Chtimes(path, time.Time{}, time.Unix(1, 0)), syscall.EPERM)
			expectErrno(t, "a codec for "+name, unix.Setxattr(path, "user.rdcfs.codec", []byte("lzw"), 0), syscall.EPERM)
			expectErrno(t, "setxattr on "+name, unix.Setxattr(path, "user.a", nil, 0), syscall.EPERM)
		}
		for _, name := range []string{"i", "a"} {
			path := v.path(name)
			expectErrno(t, "writing "+name, writeAt(path, 0, []byte("x")), syscall.EPERM)
			expectErrno(t, "cutting "+name, os.Truncate(path, 1), syscall.EPERM)
			expectErrno(t, "linking "+name, os.Link(path, v.path("new")), syscall.EPERM)
			expectErrno(t, "replacing "+name, os.Rename(v.path("other"), path), syscall.EPERM)
			expectErrno(t, "removing from "+name+".d", os.Remove(path+".d/f"), syscall.EPERM)
			expectErrno(t, "rmdir in "+name+".d", unix.Rmdir(path+".d/full"), syscall.EPERM)
			expectErrno(t, "moving out of "+name+".d", os.Rename(path+".d/f", v.path("new")), syscall.EPERM)
			v.expectFile(name, []byte("data\n"))
		}
		expectErrno(t, "appending to i", appendTo(v.path("i"), "x"), syscall.EPERM)
		expectErrno(t, "touching i", unix.UtimesNano(v.path("i"), nil), syscall.EPERM)
		expectErrno(t, "adding to i.d", os.Mkdir(v.path("i.d/new"), 0o755), syscall.EPERM)
	})

	must(t, unix.UtimesNano(v.path("a"), nil))
	more := string(text(1, 3*miB+5))
	must(t, errors.Join(appendTo(v.path("a"), "more"), appendTo(v.path("a"), more), appendTo(v.path("i.d/f"), "x")))
	v.write("a.d/new", nil)
	v.twice(func() {
		v.expectFile("a", []byte("data\nmore"+more))
		v.expectFlags("a.d/new", noDump)
	})
	must(t, errors.Join(v.chattr("i", 0), os.Remove(v.path("i"))))
}

func TestKernelHandsOverWritesBeforeAFileIsProtected(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	file := value(os.OpenFile(v.path("i"), os.O_WRONLY|os.O_CREATE, 0o644))
	must(t, scatter(file))
	must(t, v.chattr("i", immutable))
	_, err := file.WriteAt([]byte("late"), 0)
	expectErrno(t, "a write through the open file", err, syscall.EPERM)
	must(t, errors.Join(file.Sync(), file.Close()))

	// The kernel lets a program take O_APPEND back.
	v.write("a", []byte("data"))
	must(t, v.chattr("a", appendOnly))
	file = value(os.OpenFile(v.path("a"), os.O_RDWR|os.O_APPEND, 0))
	value(unix.FcntlInt(file.Fd(), unix.F_SETFL, 0))
	_, err = unix.Pwrite(int(file.Fd()), []byte("x"), 0)
	expectErrno(t, "overwriting", errors.Join(err, file.Sync(), file.Close()), syscall.EPERM)
	eventually(t, "the cache has the stored bytes", func() bool { return string(value(os.ReadFile(v.path("a")))) == "data" })
	v.twice(func() {
		v.expectFile("i", scattered())
		v.expectFile("a", []byte("data"))
	})
}

func TestChattrHoldsAgainstOwnersImportAndGo(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "chattr", "lsattr")
	v := mounted(t, "-o", "allow_other")
	v.sh(`mkdir -p src/d; for f in i a gone free d/f; do echo old > src/$f; done; rdcfs import mnt src /
		chown 65534 mnt/free; chattr +i mnt/i mnt/gone mnt/d; chattr +a mnt/a; rdcfs snapshot create mnt s`)
	v.asNobody("chattr +d mnt/free; lsattr -l mnt/free mnt/.snapshots/s/i").expect(t, 0, "No_Dump", "Immutable")
	v.asNobody("chattr +i mnt/free").expect(t, 1, "not permitted")
	v.try("chattr -i mnt/.snapshots/s/i").expect(t, 1, "Read-only")
	v.try("rm src/gone; for f in i a free d/f d/new; do echo newer > src/$f; done; rdcfs import --delete mnt src /").expect(t, 1, "1 imported", "6 failed")
	v.try("rdcfs codec set -r zstd mnt; rdcfs codec get mnt/i").expect(t, 0, "zstd")
	v.unmount()

	opened := value(rdcfs.Open(v.store, rdcfs.Options{}))
	expectErrno(t, "writing", opened.WriteFile("i", nil, 0o644), syscall.EPERM)
	expectErrno(t, "replacing", opened.WriteFile("a", nil, 0o644), syscall.EPERM)
	expectErrno(t, "removing", opened.RemoveAll("d"), syscall.EPERM)
	expectErrno(t, "dating", opened.Chtimes("a", time.Time{}, time.Now()), syscall.EPERM)
	log := value(opened.OpenFile("a", os.O_WRONLY|os.O_APPEND, 0))
	value(log.Write([]byte("added\n")))
	must(t, errors.Join(log.Close(), opened.Close()))

	v.mount()
	if got := v.sh("cd mnt; cat i a gone free d/*"); got != "old\nold\nadded\nold\nnewer\nold\n" {
		t.Errorf("the files hold %q", got)
	}
}
