package fusefs

import (
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// anchor is a mount of the volume that lies in no mount table. The kernel drops
// its backlog of writes with a filesystem's last mount, so this one goes last.
// Only root can make it.
type anchor struct {
	device string
	mount  atomic.Pointer[os.File]
}

func (a *anchor) isHeld() bool { return a.mount.Load() != nil }

func (a *anchor) hold(m mounts.Mount) {
	if !fusedev.HidesWrites() {
		return
	}
	if fd, err := unix.OpenTree(unix.AT_FDCWD, m.Point, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC); err == nil {
		a.device = m.Device
		a.mount.Store(os.NewFile(uintptr(fd), m.Point))
	}
}

func (a *anchor) drop() {
	if mount := a.mount.Swap(nil); mount != nil {
		_ = mount.Close() // it can neither read nor write
	}
}

// dropAnchorIfIdle lets the filesystem end if it is unmounted and the kernel has no writes left.
func (s *Server) dropAnchorIfIdle() (mounted bool) {
	s.anchorMu.Lock()
	defer s.anchorMu.Unlock()
	anchor := &s.adapter.anchor
	_, mounted = mounts.Find(func(m mounts.Mount) bool { return m.Device == anchor.device })
	if !mounted && len(s.adapter.writers.all()) == 0 {
		anchor.drop()
	}
	return mounted
}

// watchAnchor runs until the anchor has been dropped.
func (s *Server) watchAnchor() {
	table, err := mounts.Watch()
	if err != nil {
		s.adapter.anchor.drop()
		return
	}
	defer table.Close()
	for s.adapter.anchor.isHeld() {
		if s.dropAnchorIfIdle() {
			table.AwaitChange(time.Minute)
		} else {
			time.Sleep(100 * time.Millisecond)
		}
	}
}

// InUse reports whether the filesystem is still mounted somewhere, or has files open.
func (s *Server) InUse() bool {
	s.dropAnchorIfIdle()
	return s.adapter.kernel.IsConnected()
}
