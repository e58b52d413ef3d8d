package fusefs

// The kernel leaves it to the daemon to clear the suid and sgid bits of a file
// that is changed. These are the rules of ext4.

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func hasPrivileges(attr *volume.Attr) bool {
	return attr.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 || attr.HasXattrs
}

func setsNothing(in *fuse.SetAttrIn) bool {
	return in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID|fuse.FATTR_SIZE|fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0
}

// meantToDrop is for a request that sets nothing. It comes from chown(2) without
// an owner, or from a write, which may only have had capabilities to remove.
func meantToDrop(in *fuse.SetAttrIn, attr *volume.Attr) bool {
	isWrite := attr.IsRegular() && in.Valid&fuse.FATTR_CTIME == 0
	return !isWrite || !isCapable(&in.Caller, unix.CAP_FSETID)
}

// losesSgid reports whether the caller may not keep a sgid bit, even where it grants nothing.
func losesSgid(caller *fuse.Caller, attr *volume.Attr) bool {
	return attr.Mode&syscall.S_ISGID != 0 && !inGroup(caller, attr.GID) && !isCapable(caller, unix.CAP_FSETID)
}

// dropPrivileges is for a write that the kernel has marked.
func (a *adapter) dropPrivileges(id volume.ID, caller *fuse.Caller) error {
	attr, err := a.v.Attr(id)
	if err != nil || !hasPrivileges(&attr) {
		return err
	}
	defer a.ForgetAttr(id)
	return a.v.SetAttr(id, volume.Change{DropPrivileges: true, ClearSgid: losesSgid(caller, &attr)})
}
