// Package fusefs answers the kernel's FUSE requests from a volume. A node id is
// the volume's inode id, so it keeps no table of nodes.
//
// The kernel checks permissions and handles locks. With its writeback cache, it
// also owns the size, mtime and ctime of the regular files that it knows, and
// the adapter stores what it is told of them.
package fusefs

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const (
	// Every change either comes through the kernel or is announced to it.
	cacheTime = 24 * time.Hour
	// The stored size of buffered data is an estimate until it is coded.
	estimateTime = 500 * time.Millisecond
)

type adapter struct {
	fuse.RawFileSystem // ENOSYS, which turns OPENDIR off

	v       *volume.Volume
	local   *volume.Volume // v, for a caller that does not wait for the remote
	kernel  *fusedev.Device
	log     *slog.Logger
	observe func(op string, took time.Duration)
	flags   atomic.Uintptr // of the mount

	writers   writers
	unsettled unsettled
	downloads downloads
	barrierMu sync.Mutex
	namesGate sync.RWMutex // shared by the changes to names, so that a snapshot can stop them
	anchor    anchor
	visited   visited
}

func (a *adapter) String() string { return "rdcfs" }

// mountHas reports whether the mount has any of the MS_* flags.
func (a *adapter) mountHas(flags uintptr) bool { return a.flags.Load()&flags != 0 }

type timer struct {
	a     *adapter
	op    string
	start time.Time
}

func (a *adapter) time(op string) timer {
	if a.observe == nil {
		return timer{}
	}
	return timer{a, op, time.Now()}
}

func (t timer) stop() {
	if t.a != nil {
		t.a.observe(t.op, time.Since(t.start))
	}
}

// status passes on the volume's own errnos, and a full disk. Any other errno is
// the host's, and would mislead: an ENOENT there does not mean one here.
func (a *adapter) status(err error) fuse.Status {
	if errno, bare := err.(syscall.Errno); bare || err == nil { //nolint:errorlint // wrapped ones are the host's
		return fuse.Status(errno)
	}
	switch {
	case errors.Is(err, blockstore.ErrDamaged), errors.Is(err, errNotStored):
		// It has been logged.
	case errors.Is(err, syscall.ENOSPC):
		return fuse.Status(syscall.ENOSPC)
	case errors.Is(err, syscall.EDQUOT):
		return fuse.Status(syscall.EDQUOT)
	case a.v.Store().Writable() == nil || a.v.ReadOnly():
		a.log.Error("a request failed", "error", err)
	}
	return fuse.EIO
}

// changeNames makes a change to directories for the caller of a request.
func (a *adapter) changeNames(header *fuse.InHeader, change func(*volume.Volume) error) fuse.Status {
	if !a.namesGate.TryRLock() {
		a.kernel.Aside(a.namesGate.RLock)
	}
	err := change(a.volumeFor(header))
	a.namesGate.RUnlock()
	if err == nil && a.mountHas(unix.MS_DIRSYNC|unix.MS_SYNCHRONOUS) {
		err = a.v.Store().Sync()
	}
	return a.status(err)
}

func node(header *fuse.InHeader) volume.ID { return volume.ID(header.NodeId &^ fusedev.AliasBit) }

// fillAttr returns how long the kernel may keep the attributes.
func (a *adapter) fillAttr(out *fuse.Attr, attr *volume.Attr) time.Duration {
	describe(out, attr)
	// tar takes a file without blocks for one hole, and the kernel may hold data of this one.
	if out.Blocks == 0 && attr.IsRegular() && a.writers.has(attr.ID) {
		out.Blocks = 1
	}
	if a.writers.mustAsk(attr.ID) || attr.Flags&catalog.Immutable != 0 && a.writers.has(attr.ID) {
		return 0
	} else if attr.Buffered {
		return estimateTime
	}
	return cacheTime
}

// fillEntry holds the inode until the kernel forgets it.
func (a *adapter) fillEntry(out *fuse.EntryOut, attr *volume.Attr, nameTime time.Duration) {
	a.v.Hold(attr.ID)
	out.NodeId, out.Generation = uint64(attr.ID), generation(attr)
	out.SetEntryTimeout(nameTime)
	out.SetAttrTimeout(a.fillAttr(&out.Attr, attr))
}

func (a *adapter) Forget(node, count uint64) {
	if id := volume.ID(node &^ fusedev.AliasBit); id.Frozen() {
		a.visited.forget(id, count)
	} else {
		a.v.Release(id, uint32(count))
	}
}

// ForgetName implements volume.Cache.
func (a *adapter) ForgetName(dir volume.ID, name string) {
	if a.kernel.InvalidatePages(uint64(dir), 0, 0) {
		a.kernel.InvalidateName(uint64(dir), name)
	}
}

// ForgetAttr implements volume.Cache.
func (a *adapter) ForgetAttr(id volume.ID) { a.kernel.InvalidateAttr(uint64(id)) }

func (a *adapter) StatFs(_ <-chan struct{}, header *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	defer a.time("statfs").stop()
	a.syncForUmount(header.Pid)
	const smallestFile = 256
	space, err := a.v.Space()
	free, moreFiles := uint64(space.Available/spaceUnit), uint64(space.Available/smallestFile)
	blocks := uint64(space.Size+spaceUnit-1) / spaceUnit
	*out = fuse.StatfsOut{
		Blocks: blocks, Bfree: max(blocks-min(blocks, uint64(space.Used+spaceUnit-1)/spaceUnit), free), Bavail: free,
		Files: space.Inodes + moreFiles, Ffree: moreFiles,
		Bsize: spaceUnit, Frsize: spaceUnit, NameLen: volume.MaxName,
	}
	return a.status(err)
}
