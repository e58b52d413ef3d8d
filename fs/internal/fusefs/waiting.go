package fusefs

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// awaitUpload holds a write(2) up while the disk fills faster than the remote
// empties it. Here it can be interrupted, and it holds up no reads, as a queue of
// the kernel's own writes would.
func (a *adapter) awaitUpload(caller uint32) (err error) {
	if a.lastWriter.Store(caller); !a.v.Crowded() {
		return nil
	}
	a.kernel.Aside(func() { err = a.v.AwaitUpload(func() bool { return isToldToStop(caller) }) })
	if err == nil && isToldToStop(caller) {
		return syscall.EINTR
	}
	return err
}

// isToldToStop reports whether a thread that is in the kernel has a signal to
// end, or is ending of one. The kernel's own notice comes for every signal, and
// not at all while a file is being closed.
func isToldToStop(thread uint32) bool {
	const stops = 1<<(syscall.SIGHUP-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGQUIT-1) | 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGTERM-1)
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	masks := map[string]uint64{}
	for line := range strings.Lines(string(status)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":\t")
		if name == "State" && strings.HasPrefix(value, "Z") {
			return false // it waits for nothing any more
		}
		masks[name], _ = strconv.ParseUint(value, 16, 64)
	}
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))
	exitCode, _ := strconv.Atoi(strings.TrimSpace(string(stat[strings.LastIndexByte(string(stat), ' ')+1:])))
	ending := syscall.WaitStatus(exitCode)
	return (masks["SigPnd"]|masks["ShdPnd"])&^masks["SigBlk"]&stops != 0 || ending.Signaled() && stops&(1<<(ending.Signal()-1)) != 0
}
