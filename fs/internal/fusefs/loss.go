package fusefs

// The kernel reports a failed write-back once, to whichever call on the file
// comes first: futimens(3), say, or the close in a child's exec. Programs trust
// their own close, so every close fails for as long as the bytes are missing.

import (
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

var errNotStored = errors.New("these bytes were written, but could not be stored")

// Flush comes on each close(2), once the kernel has written the file's pages.
func (a *adapter) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if a.v.ReadOnly() {
		return fuse.ENOSYS // the kernel need not ask again
	} else if in.Fh&mayWrite == 0 {
		return fuse.OK
	}
	defer a.time("flush").stop()
	id := node(&in.InHeader)
	if errno := a.writers.lostSince(id, in.Fh>>handleFlagBits); errno != 0 {
		return fuse.Status(errno)
	}
	return a.status(a.v.FlushIfAtRisk(id))
}

// lose records that the kernel has dropped pages which could not be stored.
func (a *adapter) lose(id volume.ID, pages span, cause error, errno syscall.Errno) {
	if first := a.writers.lose(id, pages, cause, errno); first {
		a.log.Error("written data could not be stored", "path", a.v.PathOf(id), "offset", pages.start, "error", cause)
	}
	a.ForgetAttr(id)
	if errno == syscall.EPERM {
		// The cache must not show what the file's flags have kept out. This waits for the answer.
		go a.kernel.InvalidatePages(uint64(id), pages.start, pages.end-pages.start)
	}
}

// forgetIncomplete keeps a program that checks the copy from finding the missing
// bytes in the cache, or the full size, which the kernel keeps for as long as it keeps the file.
func (a *adapter) forgetIncomplete(id volume.ID) {
	attr, err := a.v.Attr(id)
	name := path.Base(a.v.PathOf(id))
	go func() {
		if a.kernel.InvalidatePages(uint64(id), 0, 0) && err == nil {
			a.kernel.InvalidateName(uint64(attr.Parent), name)
		}
	}()
}

// lose reports whether the file had been whole.
func (w *writers) lose(id volume.ID, pages span, cause error, errno syscall.Errno) (first bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.loss = fmt.Errorf("some data that was written to the mount could not be stored, and the log names the files: %w", errno)
	file := w.files[id]
	if file == nil {
		return true
	}
	first = len(file.lost) == 0
	file.loss, file.errno = w.loss, errno
	file.failures++
	w.setLost(file, file.lost.with(pages))
	w.setRefusal(file, cause)
	return first
}

func (w *writers) setLost(file *writer, lost spans) {
	w.incomplete.Add(int32(min(len(lost), 1) - min(len(file.lost), 1)))
	file.lost = lost
}

// replace is for bytes that have been stored, or cut off.
func (w *writers) replace(id volume.ID, bytes span) {
	if w.incomplete.Load() == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil {
		w.setLost(file, file.lost.without(bytes))
	}
}

// lostSince returns why a file lacks bytes, if a write has failed since it had the given count of failures.
func (w *writers) lostSince(id volume.ID, failures uint64) syscall.Errno {
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil && len(file.lost) > 0 && file.failures > failures {
		return file.errno
	}
	return 0
}

// checkStored keeps a writer that has not been told yet from reading other bytes than it wrote.
func (w *writers) checkStored(id volume.ID, bytes span) error {
	if w.incomplete.Load() == 0 {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil && file.errno != syscall.EPERM && file.lost.overlaps(bytes) {
		return errNotStored
	}
	return nil
}

// takeLossOf reports, once, that one of the files has lost data.
func (w *writers) takeLossOf(files map[volume.ID]*writer) (loss error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, file := range files {
		if file.loss != nil {
			loss, file.loss = file.loss, nil
		}
	}
	return loss
}

// takeLoss reports, once, that any file has lost data.
func (w *writers) takeLoss() (loss error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	loss, w.loss = w.loss, nil
	return loss
}
