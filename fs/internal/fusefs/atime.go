package fusefs

import (
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// AtimeFlags are the flags of a mount that say when access times are set.
const AtimeFlags = unix.MS_NOATIME | unix.MS_RELATIME | unix.MS_STRICTATIME | unix.MS_NODIRATIME

// noteAccess is for the request that comes closest to a read. The kernel sets
// no access times on FUSE, and answers reads from its cache without a word.
func (a *adapter) noteAccess(id volume.ID) {
	if !a.mountHas(unix.MS_NOATIME|unix.MS_RDONLY) && a.v.NoteAccess(id, !a.mountHas(unix.MS_STRICTATIME)) {
		a.ForgetAttr(id)
	}
}
