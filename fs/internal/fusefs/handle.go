package fusefs

// A file handle, as an NFS server keeps them, is a node's id and its generation.
// For one that the kernel has dropped, it looks up "." in that node, and ".." to find a path.

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func isDot(name string) bool { return name == "." || name == ".." }

// generation tells a file from one that had its number, and was lost in a crash.
func generation(attr *volume.Attr) uint64 {
	if attr.ID == volume.Root || attr.Btime.IsZero() {
		return 0
	}
	return uint64(uint32(attr.Btime.UnixNano()))
}

func (a *adapter) lookupDot(header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := a.v.Attr(node(header))
	if err == nil && name == ".." {
		attr, err = a.v.Attr(volume.ParentOf(&attr))
	}
	if err == nil && attr.Links == 0 {
		err = syscall.ESTALE
	}
	if err == nil {
		a.fillEntry(out, &attr, cacheTime)
		a.disarmDevice(header, out, &attr)
	}
	return a.status(err)
}
