package fusefs

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// AtimeFlags are the flags of a mount that say when access times are set.
const AtimeFlags = unix.MS_NOATIME | unix.MS_RELATIME | unix.MS_STRICTATIME | unix.MS_NODIRATIME

// noteAccess is for the request that comes closest to a read. The kernel sets
// no access times on FUSE, and answers reads from its cache without a word.
func (a *adapter) noteAccess(id volume.ID) {
	if a.mountHas(unix.MS_NOATIME | unix.MS_RDONLY) {
		return
	}
	now, relative := time.Now(), !a.mountHas(unix.MS_STRICTATIME)
	if relative {
		now = lastTick()
	}
	if a.v.NoteAccess(id, now, relative) {
		a.ForgetAttr(id)
	}
}

// lastTick is the clock by which the kernel dates a write. By a finer one, a
// file's making or reading could seem to be later than the write that follows it.
func lastTick() time.Time {
	var now unix.Timespec
	if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) != nil {
		return time.Now()
	}
	return time.Unix(now.Unix())
}
