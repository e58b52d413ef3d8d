package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"os"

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
	return errors.Join(cmp.Or(a.writers.takeLoss(), lossOfOpen), a.v.Sync())
}

func (a *adapter) writeBack() error {
	a.barrierMu.Lock()
	defer a.barrierMu.Unlock()
	// The kernel goes through a file page by page, and would never catch up with a writer.
	resume := a.writers.pause()
	files := a.writers.all()
	var nodes []uint64
	for id := range files {
		nodes = append(nodes, uint64(id))
		a.ForgetAttr(id)
	}
	for _, node := range nodes {
		a.kernel.InvalidatePages(node, 0, 0)
	}
	resume()
	if fusedev.HidesWrites() {
		// A truncation or an fsync keeps other writes of its file out of the backlog while it lasts.
		for _, node := range nodes {
			a.kernel.AwaitLock(node)
		}
	}
	// A page that was in the backlog already joins it again only when that write is answered.
	for range 2 {
		a.kernel.AwaitBacklog(nodes)
	}
	return a.writers.takeLossOf(files)
}

// admitWrite answers the question that the kernel asks before a write(2).
func (a *adapter) admitWrite(id volume.ID) error {
	resume, refusal := a.writers.admit(id)
	if resume != nil {
		a.kernel.Aside(func() { <-resume })
	}
	if a.v.HasRoomAfter(refusal, 2*fusedev.MaxRequest) {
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
		if err := cmp.Or(a.writeBack(), a.v.Sync()); err != nil {
			a.log.Error("written data is not durable", "error", err)
		}
	})
}
