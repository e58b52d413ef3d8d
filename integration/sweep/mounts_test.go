package sweep

import (
	"bufio"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
	"github.com/rdcfs/rdcfs/integration/internal/sandbox"
)

// serve starts a daemon with more variables, and returns nil if that does not mount.
func (w *world) serve(env []string, args ...string) *process {
	log, logEnd, err := os.Pipe()
	w.must(err)
	cmd := exec.Command("rdcfs", append([]string{"mount", "--foreground"}, args...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), logEnd
	daemon := w.start(strings.Join(cmd.Args, " "), cmd)
	w.must(logEnd.Close())
	mounted := make(chan struct{})
	go func() {
		for lines := bufio.NewScanner(log); lines.Scan(); {
			if line := lines.Text(); strings.Contains(line, "msg=mounted") {
				close(mounted)
			} else if !strings.Contains(line, "msg=unmounted") {
				note("  daemon: %s", line)
			}
		}
	}()
	w.inTime(daemon.what, func() {
		select {
		case <-mounted:
		case <-daemon.ended:
			daemon = nil
		}
	})
	return daemon
}

// mount mounts the volume for the jobs, and reports whether that worked.
func (w *world) mount() bool {
	w.daemon = w.serve(nil, storeDir, mntDir)
	return w.daemon != nil
}

// mountIfWanted does so for a trial whose jobs find the volume mounted.
func (w *world) mountIfWanted() {
	if w.Trial.Mounted && !w.mount() {
		w.abort(broken, "the fixture does not mount")
	}
}

// unmount gets rid of a mount, even if the program will not.
func (w *world) unmount(point string) {
	if !w.rdcfs("umount", point) {
		_ = unix.Unmount(point, unix.MNT_DETACH) // a failed umount may have unmounted
	}
}

// dismiss ends a mount that has only been read.
func (w *world) dismiss(daemon *process, point string) {
	_ = unix.Unmount(point, unix.MNT_DETACH) // the daemon may have died
	w.succeeds(daemon)
}

// unmountAll returns once no volume is mounted and no process is left, but for the sweep's S3 server.
func (w *world) unmountAll() {
	w.inTime("what is left after unmounting", func() {
		for ; w.anythingIsLeft(); time.Sleep(10 * time.Millisecond) {
			for _, m := range slices.Backward(w.mounts()) {
				w.unmount(m.Mountpoint)
			}
		}
	})
	w.daemon = nil
}

func (w *world) anythingIsLeft() bool {
	others, err := sandbox.Others()
	w.must(err)
	return len(slices.DeleteFunc(others, isS3Server)) > 0 || len(w.mounts()) > 0
}

func (w *world) mounts() []*mountinfo.Info {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.rdcfs"))
	w.must(err)
	return mounts
}

func isS3Server(command string) bool { return strings.HasPrefix(command, s3test.Program+" ") }
