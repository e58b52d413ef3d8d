package fusefs

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer a.time("getattr").stop()
	id := node(&in.InHeader)
	if in.Flags()&fuse.FUSE_GETATTR_FH != 0 && in.Fh() == writeHandle {
		if err := cmp.Or(a.awaitUpload(in.Pid), a.admitWrite(id)); err != nil {
			return a.status(err)
		}
	}
	return a.replyAttr(id, out)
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
	const anyAttr = fuse.FATTR_MODE | fuse.FATTR_UID | fuse.FATTR_GID | fuse.FATTR_SIZE | fuse.FATTR_ATIME | fuse.FATTR_MTIME
	change := volume.Change{
		Mode: optional(in.GetMode()), UID: optional(in.GetUID()), GID: optional(in.GetGID()),
		Atime: optional(in.GetATime()), Mtime: optional(in.GetMTime()), Ctime: optional(in.GetCTime()),
		// A request that sets nothing is what remains of one to clear the suid bit.
		DropPrivileges: in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid&anyAttr == 0,
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	if change.Ctime == nil && a.ownsCtime(id) {
		change.Ctime = new(time.Now())
	}
	if err := a.v.SetAttr(id, change); err != nil {
		return a.status(err)
	}
	return a.replyAttr(id, out)
}

// ownsCtime is false for a regular file. A ctime that the kernel did not choose
// would not show until the next mount, where it would look like a new change.
func (a *adapter) ownsCtime(id volume.ID) bool {
	attr, err := a.v.Attr(id)
	return err == nil && !attr.IsRegular()
}

func (a *adapter) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	defer a.time("readlink").stop()
	attr, err := a.v.Attr(node(header))
	return []byte(attr.Target), a.status(err)
}

func (a *adapter) replyBytes(dst, value []byte, err error) (uint32, fuse.Status) {
	if err == nil && copy(dst, value) < len(value) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), a.status(err)
}

func (a *adapter) GetXAttr(_ <-chan struct{}, header *fuse.InHeader, name string, dst []byte) (uint32, fuse.Status) {
	defer a.time("getxattr").stop()
	value, err := a.v.Xattr(node(header), name)
	return a.replyBytes(dst, value, err)
}

func (a *adapter) ListXAttr(_ <-chan struct{}, header *fuse.InHeader, dst []byte) (uint32, fuse.Status) {
	defer a.time("listxattr").stop()
	names, err := a.v.XattrNames(node(header))
	var list []byte
	for _, name := range names {
		if header.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return a.replyBytes(dst, list, err)
}

func (a *adapter) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	defer a.time("setxattr").stop()
	id := node(&in.InHeader)
	change := volume.XattrChange{
		Name: name, Value: append([]byte{}, value...), Flags: int(in.Flags), KeepCtime: !a.ownsCtime(id),
	}
	if name == acl.AccessXattr && in.Uid != 0 {
		attr, err := a.v.Attr(id)
		if err != nil {
			return a.status(err)
		}
		change.ClearSgid = attr.Mode&syscall.S_ISGID != 0 && !inGroup(&in.Caller, attr.GID)
	}
	return a.status(a.v.SetXattr(id, change))
}

func (a *adapter) RemoveXAttr(_ <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	defer a.time("removexattr").stop()
	id := node(header)
	return a.status(a.v.SetXattr(id, volume.XattrChange{Name: name, KeepCtime: !a.ownsCtime(id)}))
}

// inGroup asks /proc for the supplementary groups, which a request does not carry.
func inGroup(caller *fuse.Caller, gid uint32) bool {
	if caller.Gid == gid {
		return true
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	for line := range strings.Lines(string(status)) {
		if groups, ok := strings.CutPrefix(line, "Groups:"); ok {
			return slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
		}
	}
	return false
}
