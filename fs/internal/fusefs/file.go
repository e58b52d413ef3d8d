package fusefs

import (
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// A handle says what it may do. Above that, it has the count of the file's writes that had failed when it was opened.
const mayRead, mayWrite, handleFlagBits = 1, 2, 2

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
		err = a.openToWrite(id, in, out)
	}
	if err == nil && out.Fh&mayRead != 0 && in.Flags&syscall.O_NOATIME == 0 {
		a.noteAccess(id)
	}
	return a.status(err)
}

func (a *adapter) openToWrite(id volume.ID, in *fuse.OpenIn, out *fuse.OpenOut) error {
	// Counted first, so that a chattr either finds this writer or is seen here.
	first, failures := a.writers.open(id, in.Pid)
	attr, err := a.v.Attr(id)
	if err == nil {
		err = a.v.CheckOpenToWrite(&attr, int(in.Flags))
	}
	if err != nil {
		a.closeWriter(id)
		return err
	}
	out.Fh |= failures << handleFlagBits
	if first && attr.Stored == 0 || a.writers.mustAsk(id) {
		a.ForgetAttr(id) // the first as in refreshBlocks
	}
	return nil
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if in.Fh&mayWrite != 0 {
		a.closeWriter(node(&in.InHeader))
	}
}

func (a *adapter) closeWriter(id volume.ID) {
	last, lost := a.writers.close(id)
	if last {
		a.refreshBlocks(id)
	}
	if len(lost) > 0 {
		a.forgetIncomplete(id)
	}
}

func (a *adapter) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	defer a.time("create").stop()
	look := a.unsettled.look()
	attr, status := a.makeFile(&in.InHeader, name, newFile(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask))
	if status.Ok() {
		a.openNew(&attr, in, out, look.cacheTime(node(&in.InHeader), name))
	} else if status == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		// An import has made the file since the kernel looked. This has it look again, and open that.
		return fuse.Status(syscall.ESTALE)
	}
	return status
}

func (a *adapter) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	defer a.time("create").stop()
	attr, err := a.volumeFor(&in.InHeader).CreateUnlinked(node(&in.InHeader), newFile(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask))
	if err == nil {
		a.openNew(&attr, in, out, cacheTime)
		a.v.Release(attr.ID, 1)
	}
	return a.status(err)
}

func (a *adapter) openNew(attr *volume.Attr, in *fuse.CreateIn, out *fuse.CreateOut, nameTime time.Duration) {
	a.writers.open(attr.ID, in.Pid)
	a.fillEntry(&out.EntryOut, attr, nameTime)
	out.Fh, out.OpenFlags = handleFor(in.Flags)|mayWrite, fuse.FOPEN_KEEP_CACHE
}

func (a *adapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	defer a.time("read").stop()
	id, buf := node(&in.InHeader), buf[:min(len(buf), int(in.Size))]
	if err := a.writers.checkStored(id, spanAt(in.Offset, len(buf))); err != nil {
		return nil, a.status(err)
	}
	n, err := a.local.Read(id, int64(in.Offset), buf)
	if errors.Is(err, context.Canceled) {
		err = a.downloads.read(a.kernel, in, func(givenUp func() bool) (err error) {
			n, err = a.v.Until(givenUp).Read(id, int64(in.Offset), buf)
			return err
		})
	}
	if err != nil {
		// With any result, go-fuse would drop the error, and the kernel read zeros.
		return nil, a.status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (a *adapter) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	defer a.time("write").stop()
	id, written := node(&in.InHeader), spanAt(in.Offset, len(data))
	var err error
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = a.dropPrivileges(id, &in.Caller)
	}
	if err == nil {
		err = a.volumeForWrite(in).Write(id, written.start, data)
	}
	status := a.status(err)
	if err == nil {
		a.writers.replace(id, written)
	} else if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		a.lose(id, written, err, syscall.Errno(status))
	}
	if a.v.Crowded() {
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
	id, offset, length := node(&in.InHeader), int64(in.Offset), int64(in.Length)
	err := a.volumeFor(&in.InHeader).Fallocate(id, in.Mode, offset, length)
	switch zeroes := in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0; {
	case zeroes && err == nil:
		a.writers.replace(id, span{offset, offset + length})
	case zeroes:
		// It may have stopped halfway, and the kernel drops its pages only after a success.
		a.kernel.Aside(func() { a.kernel.InvalidatePages(uint64(id), offset, length) })
	}
	return a.status(err)
}

// copyThroughCache has the kernel make this one copy itself, by reading and writing.
const copyThroughCache = fuse.Status(syscall.EOPNOTSUPP)

func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	defer a.time("copy_file_range").stop()
	to := volume.Span{ID: volume.ID(in.NodeIdOut), Offset: int64(in.OffOut)}
	from := volume.Span{ID: node(&in.InHeader), Offset: int64(in.OffIn)}
	length := int(min(in.Len, 1<<30))
	if a.writers.checkStored(from.ID, spanAt(in.OffIn, length)) != nil {
		return 0, copyThroughCache
	}
	copied, err := a.volumeFor(&in.InHeader).Copy(to, from, int64(length))
	if copied == 0 && err == nil {
		return 0, copyThroughCache // only the kernel knows whether the source really ends here
	} else if copied > 0 {
		a.writers.replace(to.ID, spanAt(in.OffOut, int(copied)))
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
