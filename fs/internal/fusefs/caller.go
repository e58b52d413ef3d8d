package fusefs

// A request names its caller's user, group and thread. The rest is in /proc.

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// statusOf returns a line of a caller's status, unless that is hidden from the daemon.
func statusOf(caller *fuse.Caller, field string) (value string, known bool) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	for line := range strings.Lines(string(status)) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			return strings.TrimSpace(value), true
		}
	}
	return "", false
}

func inGroup(caller *fuse.Caller, gid uint32) bool {
	if caller.Gid == gid {
		return true
	}
	groups, _ := statusOf(caller, "Groups")
	return slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
}

// isCapable believes root alone, since anyone has every capability in a user namespace of their own.
func isCapable(caller *fuse.Caller, capability int) bool {
	if caller.Uid != 0 {
		return false
	}
	digits, known := statusOf(caller, "CapEff")
	effective, _ := strconv.ParseUint(digits, 16, 64)
	return !known || effective&(1<<capability) != 0
}
