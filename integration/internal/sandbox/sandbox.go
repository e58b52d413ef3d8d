// Package sandbox runs a program with mounts and processes of its own. When it
// is stopped, the kernel takes all of those away, in whatever state they are.
package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Launcher starts sandboxes.
//
// A new mount namespace has a copy of each mount, which keeps that filesystem
// open after its owner has unmounted it. So all sandboxes start from one thread,
// whose own namespace has let go of the mounts that other tests make.
type Launcher struct{ work chan func() }

// NewLauncher needs root. Its thread lasts as long as the process.
func NewLauncher() (*Launcher, error) {
	l := &Launcher{work: make(chan func())}
	go func() {
		runtime.LockOSThread()
		for work := range l.work {
			work()
		}
	}()
	return l, l.do(leaveOthersMounts)
}

func (l *Launcher) do(work func() error) error {
	result := make(chan error)
	l.work <- func() { result <- work() }
	return <-result
}

func leaveOthersMounts() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	// From here on, nothing that is mounted or unmounted shows outside.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return os.NewSyscallError("mount", err)
	}
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		served := strings.HasPrefix(m.FSType, "fuse") || strings.HasPrefix(m.Source, "/dev/loop")
		ofATest := m.FSType == "fuse.rdcfs" || served && strings.HasPrefix(m.Mountpoint, os.TempDir()+"/")
		return !ofATest, false
	})
	for _, m := range slices.Backward(mounts) {
		_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // its owner may have removed the directory
	}
	return err
}

// Sandbox is a running program and all that it has started.
type Sandbox struct{ first *exec.Cmd }

// Start runs cmd, which should call [Enter] first.
func (l *Launcher) Start(cmd *exec.Cmd) (*Sandbox, error) {
	// The sandbox ends with its first process. That is a shell, which no hung mount can hold up.
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `"$@"; exit`, "sh"}, cmd.Args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL}
	return &Sandbox{cmd}, l.do(cmd.Start)
}

// Stop ends all that is in the sandbox, and waits for that.
func (s *Sandbox) Stop() error {
	_ = s.first.Process.Kill() // it may have exited
	ended := make(chan struct{})
	go func() {
		_ = s.first.Wait() // it was killed
		close(ended)
	}()
	select {
	case <-ended:
		return nil
	case <-time.After(2 * time.Minute):
		return errors.New("the sandbox has a process that cannot be killed")
	}
}

// Enter makes /proc show the sandbox's processes. It refuses to work outside of one.
func Enter() error {
	if os.Getppid() != 1 {
		return errors.New("this process is in no sandbox")
	}
	return os.NewSyscallError("mount", unix.Mount("proc", "/proc", "proc", 0, ""))
}

// Busy reports whether another process of the sandbox has a core, or is waiting for one.
func Busy() bool {
	threads, _ := filepath.Glob("/proc/[0-9]*/task/*/stat") // the pattern is sound
	own := fmt.Sprintf("/proc/%d/", os.Getpid())
	return slices.ContainsFunc(threads, func(thread string) bool {
		stat, _ := os.ReadFile(thread) // it may have ended
		return !strings.HasPrefix(thread, own) && strings.Contains(string(stat), ") R ")
	})
}

// Others returns the command lines of the sandbox's processes, but for the caller and its shell.
func Others() (commands []string, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, _ := strconv.Atoi(entry.Name()); pid <= 1 || pid == os.Getpid() {
			continue
		}
		// One that is exiting has no command line, and may still have its files.
		if line, err := os.ReadFile("/proc/" + entry.Name() + "/cmdline"); err == nil {
			commands = append(commands, strings.ReplaceAll(string(line), "\x00", " "))
		}
	}
	return commands, err
}
