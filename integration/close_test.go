package integration

// Programs that move or compress a file trust the exit status, or their own close, and then delete the original.

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// onTmpfs returns a volume whose store lies on a small disk that older kernels have too.
func onTmpfs(t *testing.T, size int) *volume {
	needRoot(t)
	dir := scratchDir(t)
	v := &volume{t: t, dir: dir, store: dir + "/disk/store", mnt: dir + "/mnt"}
	v.sh(fmt.Sprintf("mkdir disk; mount -t tmpfs -o size=%d none disk", size))
	t.Cleanup(func() { _ = unix.Unmount(dir+"/disk", unix.MNT_DETACH) })
	t.Cleanup(v.finish)
	return v
}

func TestMovingOntoAFullVolumeKeepsWhatDidNotFit(t *testing.T) {
	t.Parallel()
	v := onTmpfs(t, 60*miB)
	v.mount()
	for i := range uint64(12) {
		must(t, os.WriteFile(fmt.Sprint(v.dir, "/f", i), noise(i, 3*miB), 0o644))
	}
	v.try("mv f* mnt").expect(t, 1, "No space")
	if !strings.Contains(v.log(), `msg="written data could not be stored" path=/f`) {
		t.Error("the log names no file")
	}
	sizes := func() string { return v.sh("stat -c '%n %s' mnt/*") }
	eventually(t, "the sizes are those that are stored", func() bool {
		return sizes() == v.sh("rdcfs export mnt | tar -tv | awk '/^-/ {print \"mnt/\" $6, $3}' | sed 's,/\\./,/,' | sort")
	})
	v.remount()
	for i := range uint64(12) {
		if _, err := os.Stat(fmt.Sprint(v.dir, "/f", i)); err != nil {
			v.expectFile(fmt.Sprint("f", i), noise(i, 3*miB))
		}
	}
}

func TestCompressingAtMaxSizeKeepsTheOriginal(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("rdcfs config mnt max-size 20M")
	v.write("file", noise(1, 10*miB))
	v.try("gzip -1 mnt/file").expect(t, 1, "No space")
	v.twice(func() { v.expectFile("file", noise(1, 10*miB)) })
}

func TestKernelFailsEveryCloseOfAFileThatLacksData(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		errno  syscall.Errno
		refuse func(*volume)
	}{
		"max-size":    {syscall.ENOSPC, func(v *volume) { v.sh("rdcfs config mnt max-size 16M; head -c 13000000 /dev/urandom > mnt/other") }},
		"a full disk": {syscall.ENOSPC, func(v *volume) { v.try("cat /dev/zero > disk/hog") }},
		"a failing disk": {syscall.EIO, func(v *volume) {
			must(v.t, unix.Prlimit(v.daemon.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: miB, Max: unix.RLIM_INFINITY}, nil))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			v := onTmpfs(t, 64*miB)
			v.mount()
			file, data := value(os.Create(v.path("file"))), noise(1, 3*miB)
			c.refuse(v)
			_, err := file.Write(data)
			if err != nil { // a child of another test has closed the file meanwhile
				expectErrno(t, "writing", err, c.errno)
			}
			for range 2 {
				expectErrno(t, "closing a copy of the descriptor", unix.Close(value(unix.Dup(int(file.Fd())))), c.errno)
			}
			must(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			got := make([]byte, len(data))
			if n, _ := file.ReadAt(got, 0); firstDifference(got[:n], data[:n]) >= 0 {
				t.Error("the writer reads other bytes than it wrote")
			}
			expectErrno(t, "closing", file.Close(), c.errno)
			must(t, unix.Prlimit(v.daemon.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil))
			v.sh("rm -f disk/hog mnt/file")
		})
	}
}

func TestCloseSucceedsOnceTheLostDataIsReplaced(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("rdcfs config mnt max-size 16M")
	file, data := value(os.Create(v.path("file"))), noise(1, 20*miB)
	_, err := file.Write(data)
	expectErrno(t, "filling", errors.Join(err, file.Sync()), syscall.ENOSPC)
	v.sh("rdcfs config --unset mnt max-size")
	_ = file.Sync() // it may tell of the loss again
	must(t, file.Truncate(18*miB))
	value(file.WriteAt(data[:18*miB], 0))
	must(t, file.Close())
	v.twice(func() { v.expectFile("file", data[:18*miB]) })
}

func TestADeadMountVouchesForNothing(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("echo late > mnt/file; stat mnt")
	v.kill()
	eventually(t, "the daemon has ended", v.hasExited)
	for _, command := range []string{"sync mnt", "snapshot create mnt", "snapshot create mnt s", "push mnt ./remote"} {
		v.try("rdcfs "+command).expect(t, 1, "not connected")
	}
	v.sh("rdcfs fsck mnt; rdcfs snapshot create store s")
	v.mount()
}
