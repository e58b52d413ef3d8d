package fusefs

// A snapshot keeps programs and devices that have since been deleted or made
// safe. Their modes show as they were, but they give an ordinary user nothing.

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// openToExecute is set in the flags of an open for execve(2).
const openToExecute = 0x20

// checkExecution refuses to run a snapshot's program that would raise the caller's rights.
func (a *adapter) checkExecution(in *fuse.OpenIn) error {
	id := node(&in.InHeader)
	if in.Flags&openToExecute == 0 || !id.Frozen() || in.Uid == 0 || a.mountHas(unix.MS_NOSUID) {
		return nil
	}
	attr, err := a.v.Attr(id)
	if err != nil {
		return err
	}
	const setsGroup = syscall.S_ISGID | syscall.S_IXGRP
	if attr.Mode&syscall.S_ISUID != 0 && attr.UID != in.Uid || attr.Mode&setsGroup == setsGroup && !inGroup(&in.Caller, attr.GID) {
		return syscall.EACCES
	}
	switch _, err := a.v.Xattr(id, volume.CapabilityXattr); err {
	case nil:
		return syscall.EACCES
	case syscall.ENODATA: //nolint:errorlint // a wrapped one is the host's
		return nil
	default:
		return err
	}
}

// disarmDevice gives anyone but root a twin of a snapshot's device, which leads
// nowhere. The kernel opens devices without asking, but it asks for this name every time.
func (a *adapter) disarmDevice(caller *fuse.InHeader, out *fuse.EntryOut, attr *volume.Attr) {
	if !attr.ID.Frozen() || a.mountHas(unix.MS_NODEV) || attr.Type() != syscall.S_IFCHR && attr.Type() != syscall.S_IFBLK {
		return
	}
	out.SetEntryTimeout(0)
	if caller.Uid != 0 {
		out.NodeId |= fusedev.AliasBit
		out.Rdev = 0
	}
}
