package fusefs

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// writers are the files that are open for writing, or mapped so. The kernel
// holds written data of no others.
//
// write(2) ends in the kernel's cache. But it first asks for the file's
// attributes if those are stale, and so the daemon can hold it up or fail it.
type writers struct {
	mu     sync.Mutex
	files  map[volume.ID]*writer
	resume chan struct{} // not nil while writes are paused
	loss   error         // of a cached write that no sync has reported
	// alerts counts the reasons why some write(2) must ask.
	alerts atomic.Int32
}

type writer struct {
	handles int
	refusal error // for the next write(2)
	loss    error // of a cached write that no barrier has reported
}

func (w *writers) has(id volume.ID) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.files[id] != nil
}

func (w *writers) all() map[volume.ID]*writer {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.files)
}

// count reports whether the file got its first handle or lost its last.
func (w *writers) count(id volume.ID, change int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.files[id]
	if file == nil {
		file = &writer{}
		w.files[id] = file
	}
	if file.handles += change; file.handles == 0 {
		w.setRefusal(file, nil)
		delete(w.files, id)
	}
	return file.handles == change || file.handles == 0
}

func (w *writers) setRefusal(file *writer, refusal error) {
	if file.refusal == nil && refusal != nil {
		w.alerts.Add(1)
	} else if file.refusal != nil && refusal == nil {
		w.alerts.Add(-1)
	}
	file.refusal = refusal
}

// lose records that the kernel has dropped pages which could not be stored.
func (w *writers) lose(id volume.ID, cause error, errno syscall.Errno) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.loss = fmt.Errorf("some data that was written to the mount could not be stored: %w", errno)
	if file := w.files[id]; file != nil {
		file.loss = w.loss
		w.setRefusal(file, cause)
	}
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

// mustAsk reports whether the kernel may not keep a file's attributes.
func (w *writers) mustAsk(id volume.ID) bool {
	if w.alerts.Load() == 0 {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.files[id]
	return file != nil && (file.refusal != nil || w.resume != nil)
}

// admit returns what a write(2) must wait for, if anything, and why it must fail.
func (w *writers) admit(id volume.ID) (resume <-chan struct{}, refusal error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil {
		refusal = file.refusal
		w.setRefusal(file, nil)
	}
	return w.resume, refusal
}

// pause holds up each write(2) that asks, until the returned function is called.
func (w *writers) pause() (resume func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.resume = make(chan struct{})
	w.alerts.Add(1)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		close(w.resume)
		w.resume = nil
		w.alerts.Add(-1)
	}
}
