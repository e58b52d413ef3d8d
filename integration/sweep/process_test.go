package sweep

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/sandbox"
)

// process is a command that has been started, and its children.
type process struct {
	what  string
	cmd   *exec.Cmd
	ended chan struct{}
}

func (w *world) start(what string, cmd *exec.Cmd) *process {
	note("$ %s", what)
	if cmd.Stdout == nil {
		cmd.Stdout = os.Stderr
	}
	if cmd.Stderr == nil {
		cmd.Stderr = os.Stderr
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	w.must(cmd.Start())
	p := &process{what, cmd, make(chan struct{})}
	go func() {
		if err := cmd.Wait(); err != nil {
			note("  (%v: %.60s)", err, what)
		}
		close(p.ended)
	}()
	return p
}

func (w *world) startScript(script string) *process {
	return w.start(script, exec.Command("bash", "-euo", "pipefail", "-c", script))
}

func (p *process) signal(signal syscall.Signal) {
	if !p.endsWithin(0) {
		note("  (sending %v: %.60s)", signal, p.what)
		_ = syscall.Kill(-p.cmd.Process.Pid, signal) // it may just have ended
	}
}

func (p *process) endsWithin(limit time.Duration) bool {
	select {
	case <-p.ended:
	case <-time.After(limit):
	}
	return isClosed(p.ended)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// succeeds waits for a process, which must end.
func (w *world) succeeds(p *process) bool {
	w.inTime(p.what, func() { <-p.ended })
	return p.cmd.ProcessState.Success()
}

// busyFactor is how much longer something may take while it works, so that busy cores fail no case.
const busyFactor = 20

// inTime runs work that the program could hold up for ever.
func (w *world) inTime(what string, work func()) {
	const tick = 250 * time.Millisecond
	done := make(chan struct{})
	defer close(done)
	go func() {
		for waited := time.Duration(0); waited < w.Patience; {
			select {
			case <-done:
				return
			case <-time.After(tick):
			}
			if sandbox.Busy() {
				waited += tick / busyFactor
			} else {
				waited += tick
			}
		}
		others, _ := sandbox.Others() // only for the message
		w.abort(endless, "this does not end: %s\nStill there: %q", what, others)
	}()
	work()
}

// sh runs a script, and reports whether it exited with 0.
func (w *world) sh(script string) bool { return w.succeeds(w.startScript(script)) }

// rdcfs is sh for one command of the program.
func (w *world) rdcfs(args ...string) bool {
	return w.succeeds(w.start("rdcfs "+strings.Join(args, " "), exec.Command("rdcfs", args...)))
}

// setUp runs a script that nothing should keep from working.
func (w *world) setUp(script string) {
	if !w.sh(script) {
		w.abort(broken, "the setup has failed: %s", script)
	}
}
