package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

func (f *filesystem) resticCommand(args ...string) *exec.Cmd {
	return exec.Command(resticProgram, append(args, "--quiet", "--no-cache", "--repo", f.backing, "--password-command", passwordCommand)...)
}

func (f *filesystem) restic(input io.Reader, args ...string) error {
	cmd := f.resticCommand(args...)
	cmd.Stdin = input
	if text, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("restic: %w: %.1000s", err, text)
	}
	return nil
}

const latestBackup = "snapshots/latest"

// useRestic makes f a repository, whose mount only reads.
func (f *filesystem) useRestic() {
	var ended chan error
	f.format = func() error { return f.restic(nil, "init") }
	f.attach = func() error {
		ended = make(chan error, 1)
		go func() { ended <- f.restic(nil, "mount", "--no-lock", f.point) }()
		for {
			if _, err := os.Stat(f.path("snapshots")); err == nil {
				return nil
			}
			select {
			case err := <-ended:
				return errors.Join(errors.New("restic did not mount"), err)
			case <-time.After(10 * time.Millisecond):
			}
		}
	}
	f.detach = func() error {
		if err := run("umount", f.point); err != nil {
			return err
		}
		return <-ended
	}
}

// resticWorkloads measures the rows that a backup program has: it backs up where
// the others write, and reads through its mount.
func (t *trial) resticWorkloads(group string) error {
	workloads := map[string]func(){"large": t.resticLarge, "tree": t.resticTree}[group]
	if workloads == nil {
		return nil
	}
	// restic answers a read that a signal interrupts with EIO, and Go's runtime sends SIGURG all the time.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	urgent := &unix.Sigset_t{}
	urgent.Val[0] = 1 << (unix.SIGURG - 1)
	if err := unix.PthreadSigmask(unix.SIG_BLOCK, urgent, nil); err != nil {
		return err
	}
	err := t.with(func() error { workloads(); return t.err })
	return errors.Join(err, unix.PthreadSigmask(unix.SIG_UNBLOCK, urgent, nil))
}

func (t *trial) resticLarge() {
	f, path, megabytes := t.large, t.path(latestBackup+"/stdin"), float64(t.large.size)/1e6
	backUp := func() error { return t.restic(&largeFileReader{largeFile: f}, "backup", "--stdin") }
	t.growth(rowLargeSize, f.size, func() { t.rate(rowWrite, megabytes, backUp) })
	t.rate(rowRead, megabytes, func() error { return f.expectIn(path, f.size) })
	t.do(t.remount)
	offsets := f.randomPages(1, randomCalls)
	t.rate(rowRandomReads, float64(len(offsets)), func() error { return f.expectPages(path, offsets, same) })
	t.rate(rowSecondCopy, megabytes, backUp)
}

func (t *trial) resticTree() {
	source, err := filepath.Abs(t.treeDir)
	t.do(func() error { return err })
	t.growth(rowTreeSize, t.treeSize, func() {
		t.rate(rowImport, float64(t.files), func() error { return t.restic(nil, "backup", source) })
	})
	dir := t.path(latestBackup + source)
	t.rate(rowTreeRead, float64(t.files), func() error { return readWithTar(dir) })
	t.do(func() error { return t.expectTree(dir) })
}
