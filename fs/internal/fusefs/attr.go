package fusefs

import (
	"math"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer a.time("getattr").stop()
	id := node(&in.InHeader)
	if in.Flags()&fuse.FUSE_GETATTR_FH == 0 || in.Fh()&mayWrite == 0 {
		return a.replyAttr(id, out)
	}
	if err := a.admitWrite(&in.InHeader); err != nil {
		return a.status(err)
	}
	attr, err := a.v.Attr(id)
	// A read(2) may ask the same, and must not fail. Through such a handle, the write fails later.
	if attr.Flags&catalog.Immutable != 0 && in.Fh()&mayRead == 0 {
		return fuse.EPERM
	}
	out.SetTimeout(a.fillAttr(&out.Attr, &attr))
	return a.status(err)
}

func (a *adapter) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	defer a.time("getattr").stop()
	attr, err := a.v.Attr(node(&in.InHeader))
	var basic fuse.Attr
	out.SetTimeout(a.fillAttr(&basic, &attr))
	out.Statx = extend(&basic, attr.Btime)
	return a.status(err)
}

func (a *adapter) replyAttr(id volume.ID, out *fuse.AttrOut) fuse.Status {
	attr, err := a.v.Attr(id)
	out.SetTimeout(a.fillAttr(&out.Attr, &attr))
	return a.status(err)
}

func optional[T uint32 | time.Time](value T, given bool) *T {
	if given {
		return &value
	}
	return nil
}

func (a *adapter) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer a.time("setattr").stop()
	id := node(&in.InHeader)
	a.holdUnmapping(in)
	change := volume.Change{
		Mode: optional(in.GetMode()), UID: optional(in.GetUID()), GID: optional(in.GetGID()),
		Atime: optional(in.GetATime()), Mtime: optional(in.GetMTime()), Ctime: optional(in.GetCTime()),
		DropPrivileges: in.Valid&fuse.FATTR_KILL_SUIDGID != 0,
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	// Most requests are complete as they are, and need no look at the file.
	if change.Ctime == nil || setsNothing(in) || change.DropPrivileges && (in.Caller.Uid != 0 || change.Size != nil) {
		attr, err := a.v.Attr(id)
		if err != nil {
			return a.status(err)
		}
		change.DropPrivileges = change.DropPrivileges || setsNothing(in) && meantToDrop(in, &attr)
		change.ClearSgid = change.DropPrivileges && losesSgid(&in.Caller, &attr)
		if change.Ctime == nil && ownsCtime(&attr) {
			change.Ctime = new(time.Now())
		}
	}
	status := a.status(a.v.SetAttr(id, change))
	if change.Stamp = status == fuse.EPERM && a.isStamp(in); change.Stamp {
		status = a.status(a.v.SetAttr(id, change))
	}
	if !status.Ok() {
		return status
	} else if change.Size != nil {
		a.writers.replace(id, span{*change.Size, math.MaxInt64})
	}
	return a.replyAttr(id, out)
}

// ownsCtime is false for a regular file. A ctime that the kernel did not choose
// would not show until the next mount, where it would look like a new change.
func ownsCtime(attr *volume.Attr) bool { return !attr.IsRegular() }

func (a *adapter) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	defer a.time("readlink").stop()
	a.noteAccess(node(header))
	attr, err := a.v.Attr(node(header))
	return []byte(attr.Target), a.status(err)
}

func (a *adapter) GetXAttr(_ <-chan struct{}, header *fuse.InHeader, name string, dst []byte) (uint32, fuse.Status) {
	defer a.time("getxattr").stop()
	value, err := a.v.Xattr(node(header), name)
	return replyBytes(dst, value, a.status(err))
}

func (a *adapter) ListXAttr(_ <-chan struct{}, header *fuse.InHeader, dst []byte) (uint32, fuse.Status) {
	defer a.time("listxattr").stop()
	names, err := a.v.XattrNames(node(header))
	return replyBytes(dst, xattrList(header, names), a.status(err))
}

func (a *adapter) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	defer a.time("setxattr").stop()
	return a.changeXattr(&in.InHeader, volume.XattrChange{Name: name, Value: append([]byte{}, value...), Flags: int(in.Flags)})
}

func (a *adapter) RemoveXAttr(_ <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	defer a.time("removexattr").stop()
	return a.changeXattr(header, volume.XattrChange{Name: name})
}

func (a *adapter) changeXattr(header *fuse.InHeader, change volume.XattrChange) fuse.Status {
	attr, err := a.v.Attr(node(header))
	if err != nil {
		return a.status(err)
	}
	change.KeepCtime = !ownsCtime(&attr)
	change.ClearSgid = change.Name == acl.AccessXattr && losesSgid(&header.Caller, &attr)
	return a.status(a.volumeFor(header).SetXattr(attr.ID, change))
}
