package integration

import (
	"bytes"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"
)

func TestGoFusePosixSuite(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	for name, test := range posixtest.All {
		// The first expects two descriptors of one process to conflict, as they do
		// on no kernel filesystem. The second counts this process's descriptors.
		if name != "FcntlFlockLocksFile" && name != "FdLeak" {
			must(t, os.Mkdir(v.path(name), 0o755))
			t.Run(name, func(t *testing.T) { test(t, v.path(name)) })
		}
	}
}

// This runs alone, since it counts the descriptors of the whole process.
func TestGoFuseFdLeak(t *testing.T) { posixtest.FdLeak(t, mounted(t).mnt) }

func TestLimits(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	var everyByte []byte
	for b := 1; b <= 255; b++ {
		everyByte = append(everyByte, byte(b))
	}
	name := strings.ReplaceAll(string(everyByte), "/", "_")
	v.write(name, nil)
	must(t, os.Symlink(strings.Repeat("t", 4095), v.path("link")))
	must(t, unix.Setxattr(v.path(name), "user.large", text(1, 64*kiB), 0))
	must(t, unix.Setxattr(v.path(name), "user.empty", nil, 0))
	v.twice(func() {
		if got := v.sh("ls -A --quoting-style=literal mnt"); got != name+"\nlink\n" || len(value(os.Readlink(v.path("link")))) != 4095 {
			t.Errorf("the listing is %q", got)
		}
		large := make([]byte, 64*kiB)
		if value(unix.Getxattr(v.path(name), "user.large", large)); !bytes.Equal(large, text(1, 64*kiB)) {
			t.Error("a large attribute has changed")
		}
		_, err := unix.Getxattr(v.path(name), "user.large", large[:10])
		expectErrno(t, "a short buffer", err, syscall.ERANGE)
		expectErrno(t, "a taken attribute", unix.Setxattr(v.path(name), "user.empty", nil, unix.XATTR_CREATE), syscall.EEXIST)
		expectErrno(t, "an unknown namespace", unix.Setxattr(v.path(name), "other.a", nil, 0), syscall.EOPNOTSUPP)
		expectErrno(t, "a long name", os.Mkdir(v.path(name+"x"), 0o755), syscall.ENAMETOOLONG)
		expectErrno(t, "renaming to a long name", os.Rename(v.path("link"), v.path(name+"x")), syscall.ENAMETOOLONG)
	})
}

func TestVastSparseFile(t *testing.T) {
	t.Parallel()
	const piB = 1 << 50
	v := mounted(t)
	must(t, writeAt(v.path("vast"), piB-3, []byte("end")))
	must(t, writeAt(v.path("vast"), 1<<40, text(1, 3*blockSize)))
	must(t, writeAt(v.path("largest"), math.MaxInt64-4, []byte("end")))
	must(t, withFile(v.path("vast"), os.O_RDWR, func(file *os.File) error {
		return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 5, 1<<40+blockSize-5)
	}))
	v.sh("touch mnt/holes; truncate -s 1P mnt/holes")
	v.twice(func() {
		must(t, withFile(v.path("vast"), os.O_RDONLY, func(file *os.File) error {
			if got, want := extents(t, file), []int64{1<<40 + blockSize, 1<<40 + 3*blockSize, piB - blockSize, piB}; !slices.Equal(got, want) {
				t.Errorf("the extents are %v, want %v", got, want)
			}
			return nil
		}))
		if end := value(readAt(v.path("vast"), piB-5, 9)); string(end) != "\x00\x00end" {
			t.Errorf("the file ends %q", end)
		}
		if size := v.stat("largest").Size; size != math.MaxInt64-1 {
			t.Errorf("the largest file has %d bytes", size)
		}
		eventually(t, "holes take no blocks", func() bool { return v.stat("holes").Blocks == 0 && v.stat("vast").Blocks < 64 })
	})
}

func TestFilesWithoutNames(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 2*miB+5)
	unlinked, temp := value(os.Create(v.path("file"))), value(os.OpenFile(v.mnt, unix.O_TMPFILE|os.O_RDWR, 0o640))
	must(t, os.Remove(v.path("file")))
	value(unlinked.Write(data))
	value(temp.Write(data[:5000]))
	v.sh("rdcfs sync mnt; rdcfs gc mnt; rdcfs fsck mnt")
	if got := value(os.ReadFile(fmt.Sprint("/proc/self/fd/", unlinked.Fd()))); !bytes.Equal(got, data) {
		t.Error("an unlinked file has lost its data")
	}
	must(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", temp.Fd()), unix.AT_FDCWD, v.path("named"), unix.AT_SYMLINK_FOLLOW))
	must(t, temp.Sync())

	v.kill()
	_, _ = unlinked.Close(), temp.Close() // their daemon is gone
	v.mount()
	v.expectFile("named", data[:5000])
	if st := v.stat("named"); st.Nlink != 1 || st.Mode != syscall.S_IFREG|0o640 {
		t.Errorf("the linked file is %+v", st)
	}
	eventually(t, "the unlinked file is freed", func() bool { return v.storeSize() < miB })
}

func TestAppendsAndDirectIO(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	var writers sync.WaitGroup
	for _, line := range []string{"first\n", "second\n", "third\n"} {
		writers.Go(func() {
			file := value(os.OpenFile(v.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
			for range 3000 {
				value(file.WriteString(line))
			}
			if err := file.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	must(t, os.WriteFile(v.dir+"/source", text(1, 3*miB+4096), 0o644))
	v.sh("dd if=source of=mnt/direct bs=12k oflag=direct status=none")
	v.twice(func() {
		if got := v.sh("sort mnt/log | uniq -c | tr -s ' '"); got != " 3000 first\n 3000 second\n 3000 third\n" {
			t.Error(got)
		}
		v.sh("dd if=mnt/direct bs=2M iflag=direct status=none | cmp - source; cmp mnt/direct source")
	})
}

func TestLocksAndSockets(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	holder, rival := value(os.Create(v.path("lock"))), value(os.Create(v.path("lock")))
	must(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	expectErrno(t, "flock", unix.Flock(int(rival.Fd()), unix.LOCK_SH|unix.LOCK_NB), syscall.EWOULDBLOCK)
	must(t, unix.FcntlFlock(holder.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 10}))
	expectErrno(t, "fcntl", unix.FcntlFlock(rival.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 9}), syscall.EAGAIN)
	must(t, unix.FcntlFlock(rival.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 10}))
	must(t, holder.Close())
	must(t, rival.Close())

	listener := value(net.Listen("unix", v.path("socket")))
	must(t, value(net.Dial("unix", v.path("socket"))).Close())
	must(t, listener.Close())
}

func TestACLsAndPrivilegesMatchTheHost(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "setfacl", "setfattr")
	v := mounted(t, "-o", "allow_other")
	for _, dir := range []string{"host", "mnt/tree"} {
		v.sh("mkdir -m 777 " + dir + "; cd " + dir + `
			mkdir inherit plain; setfacl -d -m u:123:rwx,g:456:r,o::- inherit; setfacl -d -m o::rwx plain
			(umask 077; touch inherit/file plain/file; mkdir inherit/dir; mkfifo inherit/fifo; ln -s file inherit/link)
			cp -p inherit/file chmodded; chmod 705 chmodded; cp -p inherit/file stripped; setfacl -b stripped
			mkdir undone; setfacl -d -m u:1:r undone; setfacl -k undone; touch undone/file minimal; setfacl -m u::rwx,o::x minimal
			for f in owned written outsider; do
				touch $f; chown nobody $f; setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 $f
			done
			chmod 6755 owned; chown 5 owned; echo >> written; chmod 2755 outsider; touch kept; chmod 6755 kept; echo >> kept`)
		v.asNobody("setfacl -m u:1:r "+dir+"/outsider").expect(t, 0)
	}
	v.twice(func() { list(t, v.dir+"/host", withoutTimes).expectAt(t, v.path("tree"), withoutTimes) })
}
