package fusefs

// The kernel's notice of an interrupt comes for every signal, and not at all while
// a file is being closed. So a request that waits looks at its caller in /proc.

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// volumeFor returns the volume, on which a request waits for the remote until its caller is told to stop.
func (a *adapter) volumeFor(header *fuse.InHeader) *volume.Volume {
	thread := header.Pid
	return a.v.Until(func() bool { return isToldToStop(thread) })
}

// volumeForWrite is volumeFor. A write from the kernel's cache names no caller.
func (a *adapter) volumeForWrite(in *fuse.WriteIn) *volume.Volume {
	if in.WriteFlags&fuse.WRITE_CACHE == 0 {
		return a.volumeFor(&in.InHeader)
	}
	id := node(&in.InHeader)
	return a.v.Until(func() bool { return isToldToStop(a.writers.threadOf(id)) })
}

// awaitUpload holds a write(2) up while the disk fills faster than the remote
// empties it. Here it can be interrupted, and it holds up no reads, as a queue of
// the kernel's own writes would.
func (a *adapter) awaitUpload(header *fuse.InHeader) (err error) {
	if !a.v.Crowded() {
		return nil
	}
	a.kernel.Aside(func() { err = a.volumeFor(header).AwaitUpload() })
	if err == nil && isToldToStop(header.Pid) {
		return syscall.EINTR
	}
	return err
}

// signalSet has a bit for each signal, as in /proc.
type signalSet uint64

const (
	killSignal  signalSet = 1 << (syscall.SIGKILL - 1)
	stopSignals           = killSignal | 1<<(syscall.SIGHUP-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGQUIT-1) | 1<<(syscall.SIGTERM-1)
)

func isToldToStop(thread uint32) bool { return signalsOf(thread)&stopSignals != 0 }

// isKilled is true for any signal that ends a program without a word, since the kernel adds SIGKILL to those.
func isKilled(thread uint32) bool { return signalsOf(thread)&killSignal != 0 }

// signalsOf returns the signals that await a thread which is in the kernel, and the one of which it is ending.
func signalsOf(thread uint32) signalSet {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	masks := map[string]uint64{}
	for line := range strings.Lines(string(status)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":\t")
		if name == "State" && strings.HasPrefix(value, "Z") {
			return 0 // it waits for nothing any more
		}
		masks[name], _ = strconv.ParseUint(value, 16, 64)
	}
	signals := signalSet((masks["SigPnd"] | masks["ShdPnd"]) &^ masks["SigBlk"])
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))
	exitCode, _ := strconv.Atoi(strings.TrimSpace(string(stat[strings.LastIndexByte(string(stat), ' ')+1:])))
	if ending := syscall.WaitStatus(exitCode); ending.Signaled() {
		signals |= 1 << (ending.Signal() - 1)
	}
	return signals
}

// isInSystemCall is false for a thread in a page fault, and for one that is hidden from the daemon.
func isInSystemCall(thread uint32) bool {
	call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", thread))
	return len(call) > 0 && call[0] >= '0' && call[0] <= '9'
}
