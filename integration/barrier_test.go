package integration

// What these show depends on the kernel, so kernel_test.go runs them on an older one too.

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func (v *volume) expectScattered(path string) {
	v.t.Helper()
	data, err := os.ReadFile(filepath.Join(v.dir, path))
	must(v.t, err)
	lost := 0
	for i := range scatteredPages {
		if !bytes.HasPrefix(data[min(i*scatterStride, len(data)):], scatteredPage(i)) {
			lost++
		}
	}
	if lost > 0 {
		v.t.Errorf("%s lacks %d of %d pages", path, lost, scatteredPages)
	}
}

func TestKernelHandsOverOpenFiles(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	for _, how := range []string{"open", "mapped"} {
		exit := v.startWriter(how, how)
		v.rdcfs("snapshot", "create", "mnt", how).expect(t, 0)
		v.expectFile(filepath.Join(".snapshots", how, how), scattered())
		exit()
	}
	exit := v.startWriter("open", "exported")
	v.sh("rdcfs export mnt exported | tar -x")
	v.expectScattered("exported")
	exit()

	exit = v.startWriter("open", "imported")
	v.sh("rdcfs import other mnt/imported /; rdcfs export other imported | tar -x")
	v.expectScattered("imported")
	exit()

	exit = v.startWriter("open", "synced")
	v.rdcfs("sync", "mnt").expect(t, 0)
	v.kill()
	exit()
	v.mount()
	v.expectScattered("mnt/synced")
}

func TestKernelHandsOverUnderSteadyWriters(t *testing.T) {
	t.Parallel()
	v, hows := mounted(t), []string{"open", "appending steadily", "rewriting steadily", "mapped steadily"}
	for _, how := range slices.Backward(hows) {
		v.startWriter(how, how)
	}
	v.sh("rdcfs snapshot create mnt s; rdcfs sync mnt")
	for _, how := range hows {
		v.expectScattered("mnt/.snapshots/s/" + how)
	}
}

func TestKernelHandsOverBeforeASeek(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	must(t, withFile(v.path("file"), os.O_RDWR|os.O_CREATE, func(file *os.File) error {
		// The last page is the last to arrive.
		if err := errors.Join(scatter(file), unix.Syncfs(int(file.Fd()))); err != nil {
			return err
		}
		for i := int64(scatteredPages - 1); i >= 0; i-- {
			if found, err := file.Seek(i*scatterStride, unix.SEEK_DATA); found != i*scatterStride {
				return fmt.Errorf("page %d is called a hole: %d, %w", i, found, err)
			}
		}
		return nil
	}))
}

// unmountBare unmounts as a program does that knows nothing of rdcfs.
func (v *volume) unmountBare(flags int) {
	if os.Geteuid() == 0 {
		must(v.t, unix.Unmount(v.mnt, flags))
	} else {
		execute("", nil, "fusermount3", map[int]string{0: "-u", unix.MNT_DETACH: "-uz"}[flags], v.mnt).expect(v.t, 0)
	}
}

func TestKernelHandsOverBeforeUnmounting(t *testing.T) {
	t.Parallel()
	for way, unmount := range map[string]func(v *volume, exit func()){
		"rdcfs umount": func(v *volume, exit func()) { exit(); v.rdcfs("umount", "mnt").expect(v.t, 0) },
		"SIGTERM":      func(v *volume, exit func()) { exit(); must(v.t, v.daemon.Process.Signal(syscall.SIGTERM)) },
		"bare":         func(v *volume, exit func()) { exit(); v.unmountBare(0) },
		"lazy":         func(v *volume, exit func()) { v.unmountBare(unix.MNT_DETACH); exit() },
	} {
		t.Run(way, func(t *testing.T) {
			v := mounted(t)
			unmount(v, v.startWriter("mapped", "file"))
			v.awaitCleanExit()
			v.mount()
			v.expectScattered("mnt/file")
		})
	}
}

func TestKernelKeepsAnotherMountAndUmountSyncs(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "unshare")
	for way, script := range map[string]string{
		"the bind mount": "mount --bind mnt bound; ./umount.fuse.rdcfs bound",
		"the original":   "mount --bind mnt bound; rdcfs umount mnt",
		"lazily":         "mount --bind mnt bound; ./umount.fuse.rdcfs -l bound",
		"a namespace":    "unshare -m ./umount.fuse.rdcfs mnt",
	} {
		t.Run(way, func(t *testing.T) {
			v := mounted(t)
			t.Cleanup(func() { _ = unix.Unmount(v.dir+"/bound", unix.MNT_DETACH) })
			v.sh("mkdir bound; ln -s $(command -v rdcfs) umount.fuse.rdcfs")
			v.startWriter("mapped", "file")()
			if result := v.try(script); result.status != 0 || result.stderr != "" || v.hasExited() {
				t.Fatal(result)
			}
			v.kill()
			v.mount()
			v.expectScattered("mnt/file")
		})
	}
}

func TestKernelRefusesWritesSoonAfterOneFails(t *testing.T) {
	t.Parallel()
	needRoot(t)
	const room, allowance = 48 * miB, 64 * miB
	for errno, diskSize := range map[syscall.Errno]int{syscall.ENOSPC: room, syscall.EIO: 10 * room} {
		t.Run(errno.Error(), func(t *testing.T) {
			v := onTmpfs(t, diskSize)
			v.mount()
			if errno == syscall.EIO {
				// The disk has room, but the daemon's writes to it fail.
				must(t, unix.Prlimit(v.daemon.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: miB, Max: miB}, nil))
			}
			file := value(os.Create(v.path("file")))
			var err error
			written := 0
			for ; err == nil && written < room+allowance; written += miB {
				_, err = file.Write(noise(uint64(written), miB))
			}
			t.Logf("write(2) failed after %d MiB", written/miB)
			expectErrno(t, "writing on", err, errno)
			_, err = file.Stat()
			must(t, err)
			expectErrno(t, "fsync", file.Sync(), errno)
			_ = file.Close() // it may tell of the loss again
			v.rdcfs("sync", "mnt").expect(t, 1, errno.Error())
			if errno == syscall.EIO {
				v.kill()
				v.mount()
			}
			v.sh("rm -f mnt/file; rdcfs sync mnt")
		})
	}
}

// Without a helper, only its call of statfs(2) lets the daemon make umount(8) wait.
func TestPlainUmountOfAnAbsolutePathIsDurable(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	// The bind mount keeps the daemon from closing the store, and so from syncing for that reason.
	t.Cleanup(func() { _ = unix.Unmount(v.dir+"/bound", unix.MNT_DETACH) })
	v.sh(fmt.Sprintf("mkdir bound; mount --bind mnt bound; echo safe > mnt/file; umount $PWD/mnt; kill -9 %d", v.daemon.Process.Pid))
	v.kill()
	v.mount()
	v.expectFile("file", []byte("safe\n"))
}
