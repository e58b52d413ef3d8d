package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// startStalled runs rdcfs with an output that nobody reads, and returns once that is full.
func (v *volume) startStalled(args ...string) *exec.Cmd {
	v.t.Helper()
	r, w, err := os.Pipe()
	must(v.t, err)
	v.t.Cleanup(func() { must(v.t, r.Close()) })
	room := value(unix.FcntlInt(w.Fd(), unix.F_SETPIPE_SZ, 4*kiB))
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = v.dir, w, w
	must(v.t, cmd.Start())
	must(v.t, w.Close())
	v.t.Cleanup(func() { _ = cmd.Process.Kill() }) // it should have ended
	eventually(v.t, "the pipe is full", func() bool { return value(unix.IoctlGetInt(int(r.Fd()), unix.TIOCINQ)) > room/2 })
	return cmd
}

func expectEndBySIGTERM(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	eventually(t, "the command ends", func() bool { return len(ended) > 0 })
	if status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGTERM {
		t.Errorf("%v ended with %v", cmd.Args, cmd.ProcessState)
	}
}

// longNames has the import list more than a socket and a pipe hold.
const longNames = `long=$(printf %0250d 0); mkdir -p src/$long/$long/$long/$long; (cd src/*/*/*/*; seq 500 | xargs touch)`

func TestAStalledImportEndsOnASignalAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	// Root's daemon for another user's store reads each source with other rights.
	v.sh(longNames + "; mkdir store small; chown nobody store; echo a > small/a")
	v.mount()
	stalled := v.startStalled("import", "-v", "mnt", "src", "first")
	v.try("timeout 60 rdcfs import mnt small second").expect(t, 0, "1 imported")
	expectEndBySIGTERM(t, stalled)
}

func TestAStalledImportOfAnUnmountedStoreEndsOnASignal(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.sh(longNames)
	expectEndBySIGTERM(t, v.startStalled(append([]string{"import", "-v", "store", "src", "."}, v.password...)...))
}

func TestUnmountEndsOnASignalWhileTheDaemonIsStopped(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	must(t, v.daemon.Process.Signal(syscall.SIGSTOP))
	defer func() { must(t, v.daemon.Process.Signal(syscall.SIGCONT)) }()
	cmd := exec.Command(program, "umount", v.mnt)
	must(t, cmd.Start())
	eventually(t, "it has called the daemon", func() bool {
		return strings.Contains(v.try(fmt.Sprintf("ls -l /proc/%d/fd", cmd.Process.Pid)).stdout, "socket:")
	})
	expectEndBySIGTERM(t, cmd)
	if !v.isMounted() {
		t.Error("it has unmounted all the same")
	}
}
