package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// WriteBack returns when the kernel has handed over all that was written before
// the call. It fails, once, if some of that was lost and its file is still open.
func (s *Server) WriteBack() error { return s.adapter.writeBack() }

// Sync makes all that was written before the call durable. It fails, once, if
// any written data was lost since the last call.
func (s *Server) Sync() error {
	a := s.adapter
	lossOfOpen := a.writeBack()
	loss := a.writers.takeLoss()
	syncErr := a.v.Sync()
	return errors.Join(cmp.Or(loss, lossOfOpen), syncErr)
}

func (a *adapter) writeBack() error {
	a.barrierMu.Lock()
	defer a.barrierMu.Unlock()
	// The kernel goes through a file page by page, and would never catch up with a writer.
	resume := a.writers.pause()
	files := a.writers.all()
	nodes := a.startWriteBack(files)
	resume()
	a.awaitLocks(nodes)
	a.awaitBacklog(nodes)
	return a.writers.takeLossOf(files)
}

// Freeze implements volume.Cache. It is writeBack, and then lets in neither a
// write(2) nor a change of names, since those could get ahead of earlier writes.
func (a *adapter) Freeze() (thaw func(), err error) {
	a.barrierMu.Lock()
	resume := a.writers.pause()
	files := a.writers.all()
	nodes := a.startWriteBack(files)
	a.awaitLocksWhilePaused(nodes)
	a.awaitBacklog(nodes)
	// A rename holds its file's lock, so names can be stopped only now. A write(2)
	// that was let in before this may have ended since.
	a.namesGate.Lock()
	a.awaitBacklog(a.startWriteBack(files))
	return func() {
		a.namesGate.Unlock()
		resume()
		a.barrierMu.Unlock()
	}, a.writers.takeLossOf(files)
}

func (a *adapter) startWriteBack(files map[volume.ID]*writer) (nodes []uint64) {
	for id := range files {
		nodes = append(nodes, uint64(id))
		a.ForgetAttr(id)
	}
	for _, node := range nodes {
		a.kernel.InvalidatePages(node, 0, 0)
	}
	return nodes
}

// awaitLocks outlasts any truncation or fsync, which keeps other writes of its file out of the backlog.
func (a *adapter) awaitLocks(nodes []uint64) {
	if !fusedev.HidesWrites() {
		return
	}
	for _, node := range nodes {
		a.kernel.AwaitLock(node)
	}
}

const lockPatience = 100 * time.Millisecond

// awaitLocksWhilePaused lets the paused calls through whenever it has waited
// long. A seek to a file's end asks just as a write(2) does, but holds the lock meanwhile.
func (a *adapter) awaitLocksWhilePaused(nodes []uint64) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		a.awaitLocks(nodes)
	}()
	for {
		select {
		case <-done:
			return
		case <-time.After(lockPatience):
			a.writers.letThrough()
		}
	}
}

func (a *adapter) awaitBacklog(nodes []uint64) {
	// A page that was in the backlog already joins it again only when that write is answered.
	for range 2 {
		a.kernel.AwaitBacklog(nodes)
	}
}

// admitWrite answers the question that the kernel asks before a write(2).
func (a *adapter) admitWrite(header *fuse.InHeader) error {
	if err := a.awaitUpload(header); err != nil {
		return err
	}
	resume, refusal := a.writers.admit(node(header), header.Pid)
	if resume != nil {
		a.kernel.Aside(func() { <-resume })
	}
	if refusal != nil && a.volumeFor(header).HasRoomAfter(refusal, 2*fusedev.MaxRequest) {
		return nil // fsync and close still tell of the loss
	}
	return refusal
}

// holdUnmapping delays a report of a file's times until the file's writes have
// arrived. That report is all that munmap(2) waits for, and the mount may end right after.
func (a *adapter) holdUnmapping(in *fuse.SetAttrIn) {
	const report = fuse.FATTR_MTIME | fuse.FATTR_CTIME | fuse.FATTR_FH
	if in.Valid == report && fusedev.HidesWrites() && !a.anchor.isHeld() && !a.kernel.IsIdle() {
		a.kernel.Aside(func() { a.kernel.AwaitBacklog([]uint64{uint64(node(&in.InHeader))}) })
	}
}

// syncForUmount makes umount(8) wait. Given an absolute path, it takes the type
// from statfs(2), where all of FUSE looks alike, and so finds no helper to run.
func (a *adapter) syncForUmount(caller uint32) {
	if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", caller)); string(name) != "umount\n" || a.v.ReadOnly() {
		return
	}
	a.kernel.Aside(func() {
		loss := a.writeBack()
		syncErr := a.v.Sync()
		if err := cmp.Or(loss, syncErr); err != nil {
			a.log.Error("written data is not durable", "error", err)
		}
	})
}
