package fusefs

import (
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// A handle says only what it may do.
const mayRead, mayWrite = 1, 2

func handleFor(flags uint32) uint64 {
	switch flags & syscall.O_ACCMODE {
	case syscall.O_RDONLY:
		return mayRead
	case syscall.O_WRONLY:
		return mayWrite
	}
	return mayRead | mayWrite
}

// refreshBlocks has the kernel ask again for a count of blocks that depends on the writers.
func (a *adapter) refreshBlocks(id volume.ID) {
	if attr, err := a.v.Attr(id); err == nil && attr.Stored == 0 {
		a.ForgetAttr(id)
	}
}

func (a *adapter) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	defer a.time("open").stop()
	id := node(&in.InHeader)
	out.Fh, out.OpenFlags = handleFor(in.Flags), fuse.FOPEN_KEEP_CACHE
	var err error
	if out.Fh&mayWrite == 0 {
		err = a.checkExecution(in)
	} else {
		err = a.openToWrite(id, in)
	}
	if err == nil && out.Fh&mayRead != 0 && in.Flags&syscall.O_NOATIME == 0 {
		a.noteAccess(id)
	}
	return a.status(err)
}

func (a *adapter) openToWrite(id volume.ID, in *fuse.OpenIn) error {
	// Counted first, so that a chattr either finds this writer or is seen here.
	first := a.writers.count(id, 1)
	attr, err := a.v.Attr(id)
	if err == nil {
		err = a.v.CheckOpenToWrite(&attr, int(in.Flags))
	}
	if err != nil {
		if a.writers.count(id, -1) {
			a.refreshBlocks(id)
		}
		return err
	}
	if a.lastWriter.Store(in.Pid); first && attr.Stored == 0 {
		a.ForgetAttr(id) // as in refreshBlocks
	}
	return nil
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if id := node(&in.InHeader); in.Fh&mayWrite != 0 && a.writers.count(id, -1) {
		a.refreshBlocks(id)
	}
}

// Flush tells the kernel that it need not ask. It still writes a file's pages
// on close, and reports their errors.
func (a *adapter) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (a *adapter) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	defer a.time("create").stop()
	a.lastWriter.Store(in.Pid)
	attr, err := a.v.Create(node(&in.InHeader), name, newFile(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask))
	status := a.nameStatus(err)
	if status.Ok() {
		a.openNew(&attr, in, out)
	}
	return status
}

func (a *adapter) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	defer a.time("create").stop()
	attr, err := a.v.CreateUnlinked(node(&in.InHeader), newFile(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask))
	if err == nil {
		a.openNew(&attr, in, out)
		a.v.Release(attr.ID, 1)
	}
	return a.status(err)
}

func (a *adapter) openNew(attr *volume.Attr, in *fuse.CreateIn, out *fuse.CreateOut) {
	a.writers.count(attr.ID, 1)
	a.fillEntry(&out.EntryOut, attr)
	out.Fh, out.OpenFlags = handleFor(in.Flags)|mayWrite, fuse.FOPEN_KEEP_CACHE
}

func (a *adapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	defer a.time("read").stop()
	n, err := a.v.Read(node(&in.InHeader), int64(in.Offset), buf[:min(len(buf), int(in.Size))])
	if err != nil {
		// With any result, go-fuse would drop the error, and the kernel read zeros.
		return nil, a.status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (a *adapter) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	defer a.time("write").stop()
	id := node(&in.InHeader)
	var err error
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = a.dropPrivileges(id, &in.Caller)
	}
	if err == nil {
		err = a.v.Write(id, int64(in.Offset), data)
	}
	status := a.status(err)
	if err != nil && in.WriteFlags&fuse.WRITE_CACHE != 0 {
		a.writers.lose(id, err, syscall.Errno(status))
		a.ForgetAttr(id)
		if status == fuse.EPERM {
			// The cache must not show what the file's flags have kept out. This waits for the answer.
			go a.kernel.InvalidatePages(uint64(id), int64(in.Offset), int64(len(data)))
		}
	} else if a.v.Crowded() {
		a.ForgetAttr(id) // so that the next write(2) asks
	}
	return uint32(len(data)), status
}

func (a *adapter) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	defer a.time("fsync").stop()
	return a.status(a.v.Fsync(node(&in.InHeader)))
}

func (a *adapter) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	defer a.time("fallocate").stop()
	return a.status(a.v.Fallocate(node(&in.InHeader), in.Mode, int64(in.Offset), int64(in.Length)))
}

func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	defer a.time("copy_file_range").stop()
	to := volume.Span{ID: volume.ID(in.NodeIdOut), Offset: int64(in.OffOut)}
	from := volume.Span{ID: node(&in.InHeader), Offset: int64(in.OffIn)}
	copied, err := a.v.Copy(to, from, int64(min(in.Len, 1<<30)))
	if copied > 0 {
		// The kernel must learn what has changed. The next call meets the error again.
		return uint32(copied), fuse.OK
	}
	return 0, a.status(err)
}

func (a *adapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	defer a.time("lseek").stop()
	id, offset := node(&in.InHeader), int64(in.Offset)
	seek := a.v.SeekData
	if in.Whence == unix.SEEK_HOLE {
		seek = a.v.SeekHole
	}
	if a.writers.has(id) && offset >= 0 {
		var err error
		if a.kernel.Aside(func() { err = a.confirmHole(id, offset, in.Whence) }); err != nil {
			return a.status(err)
		}
	}
	found, err := seek(id, offset)
	out.Offset = uint64(found)
	return a.status(err)
}

// confirmHole is writeBack for the hole that a seek is about to rely on. The
// kernel does not write that back before it asks, but it does hold the file's lock.
func (a *adapter) confirmHole(id volume.ID, offset int64, whence uint32) error {
	seek := func(find func(volume.ID, int64) (int64, error), from, atEnd int64) (int64, error) {
		found, err := find(id, from)
		if errors.Is(err, syscall.ENXIO) {
			return atEnd, nil
		}
		return found, err
	}
	for confirmed := offset; ; {
		var err error
		if whence == unix.SEEK_HOLE {
			if offset, err = seek(a.v.SeekHole, offset, offset); err != nil || offset < confirmed {
				return err
			}
		}
		if confirmed, err = seek(a.v.SeekData, offset, math.MaxInt64); err != nil || confirmed == offset {
			return err
		}
		a.kernel.InvalidatePages(uint64(id), offset, confirmed-offset)
		a.kernel.AwaitBacklog([]uint64{uint64(id)})
		if whence != unix.SEEK_HOLE {
			return nil
		}
	}
}
