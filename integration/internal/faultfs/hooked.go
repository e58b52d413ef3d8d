package faultfs

import (
	"path"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// hooked puts the hook in front of a filesystem's operations.
type hooked struct {
	fuse.RawFileSystem
	hook Hook

	mu    sync.Mutex
	paths map[uint64]string // under which each node was last seen
}

func newHooked(inner fuse.RawFileSystem, hook Hook) *hooked {
	return &hooked{RawFileSystem: inner, hook: hook, paths: map[uint64]string{}}
}

type cancel = <-chan struct{}

func (h *hooked) path(in *fuse.InHeader, child string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return path.Join(h.paths[in.NodeId], child)
}

func (h *hooked) do(name string, in *fuse.InHeader, child string, work func() fuse.Status) fuse.Status {
	switch h.hook(Op{Name: name, Path: h.path(in, child), thread: in.Pid}) {
	case Pass:
		return work()
	case FailAfter:
		work()
	}
	return fuse.EIO
}

// find is do for an operation that returns a node.
func (h *hooked) find(name string, in *fuse.InHeader, child string, out *fuse.EntryOut, work func() fuse.Status) fuse.Status {
	status := h.do(name, in, child, work)
	if status.Ok() {
		found := h.path(in, child)
		h.mu.Lock()
		defer h.mu.Unlock()
		h.paths[out.NodeId] = found
	}
	return status
}

func (h *hooked) Lookup(c cancel, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return h.find("lookup", in, name, out, func() fuse.Status { return h.RawFileSystem.Lookup(c, in, name, out) })
}

func (h *hooked) Mkdir(c cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return h.find("mkdir", &in.InHeader, name, out, func() fuse.Status { return h.RawFileSystem.Mkdir(c, in, name, out) })
}

func (h *hooked) Create(c cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return h.find("create", &in.InHeader, name, &out.EntryOut, func() fuse.Status {
		return h.RawFileSystem.Create(c, in, name, out)
	})
}

func (h *hooked) Link(c cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return h.find("link", &in.InHeader, name, out, func() fuse.Status { return h.RawFileSystem.Link(c, in, name, out) })
}

func (h *hooked) Symlink(c cancel, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return h.find("symlink", in, name, out, func() fuse.Status { return h.RawFileSystem.Symlink(c, in, target, name, out) })
}

func (h *hooked) Readlink(c cancel, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = h.do("readlink", in, "", func() (status fuse.Status) {
		target, status = h.RawFileSystem.Readlink(c, in)
		return status
	})
	return target, status
}

func (h *hooked) Unlink(c cancel, in *fuse.InHeader, name string) fuse.Status {
	return h.do("unlink", in, name, func() fuse.Status { return h.RawFileSystem.Unlink(c, in, name) })
}

func (h *hooked) Rmdir(c cancel, in *fuse.InHeader, name string) fuse.Status {
	return h.do("rmdir", in, name, func() fuse.Status { return h.RawFileSystem.Rmdir(c, in, name) })
}

func (h *hooked) Rename(c cancel, in *fuse.RenameIn, from, to string) fuse.Status {
	return h.do("rename", &in.InHeader, from, func() fuse.Status { return h.RawFileSystem.Rename(c, in, from, to) })
}

func (h *hooked) SetAttr(c cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	name := "setattr"
	if in.Valid&fuse.FATTR_SIZE != 0 {
		name = "truncate"
	}
	return h.do(name, &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.SetAttr(c, in, out) })
}

func (h *hooked) SetXAttr(c cancel, in *fuse.SetXAttrIn, attr string, data []byte) fuse.Status {
	return h.do("setxattr", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.SetXAttr(c, in, attr, data) })
}

func (h *hooked) ListXAttr(c cancel, in *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = h.do("listxattr", in, "", func() (status fuse.Status) {
		size, status = h.RawFileSystem.ListXAttr(c, in, dest)
		return status
	})
	return size, status
}

func (h *hooked) Open(c cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return h.do("open", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.Open(c, in, out) })
}

func (h *hooked) Read(c cancel, in *fuse.ReadIn, buf []byte) (result fuse.ReadResult, status fuse.Status) {
	status = h.do("read", &in.InHeader, "", func() (status fuse.Status) {
		result, status = h.RawFileSystem.Read(c, in, buf)
		return status
	})
	if !status.Ok() {
		return nil, status
	}
	return result, status
}

func (h *hooked) Write(c cancel, in *fuse.WriteIn, data []byte) (written uint32, status fuse.Status) {
	status = h.do("write", &in.InHeader, "", func() (status fuse.Status) {
		written, status = h.RawFileSystem.Write(c, in, data)
		return status
	})
	return written, status
}

// Writev and CopyFileRange are refused, so that all data passes Read and Write.
func (h *hooked) Writev(cancel, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) { return 0, fuse.ENOSYS }

func (h *hooked) CopyFileRange(cancel, *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

func (h *hooked) Fallocate(c cancel, in *fuse.FallocateIn) fuse.Status {
	return h.do("fallocate", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.Fallocate(c, in) })
}

func (h *hooked) Fsync(c cancel, in *fuse.FsyncIn) fuse.Status {
	return h.do("fsync", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.Fsync(c, in) })
}

func (h *hooked) OpenDir(c cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return h.do("opendir", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.OpenDir(c, in, out) })
}

func (h *hooked) ReadDir(c cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return h.do("readdir", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.ReadDir(c, in, out) })
}

func (h *hooked) FsyncDir(c cancel, in *fuse.FsyncIn) fuse.Status {
	return h.do("fsyncdir", &in.InHeader, "", func() fuse.Status { return h.RawFileSystem.FsyncDir(c, in) })
}

func (h *hooked) StatFs(c cancel, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return h.do("statfs", in, "", func() fuse.Status { return h.RawFileSystem.StatFs(c, in, out) })
}
