package fusefs

import (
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
	// incomplete counts the files that lack bytes.
	incomplete atomic.Int32
}

type writer struct {
	handles int
	thread  uint32 // the last that has asked to write
	refusal error  // for the next write(2)
	loss    error  // of a cached write that no barrier has reported

	lost     spans // what cached writes have failed to store, and nothing has replaced
	errno    syscall.Errno
	failures uint64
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

// open counts a handle. It reports whether that is the file's first, and how many writes have failed so far.
func (w *writers) open(id volume.ID, thread uint32) (first bool, failures uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.files[id]
	if file == nil {
		file = &writer{}
		w.files[id] = file
	}
	file.handles++
	file.thread = thread
	return file.handles == 1, file.failures
}

// close reports whether that was the file's last handle, and if so, which bytes the file lacks.
func (w *writers) close(id volume.ID) (last bool, lost spans) {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.files[id]
	if file.handles--; file.handles > 0 {
		return false, nil
	}
	lost = file.lost
	w.setLost(file, nil)
	w.setRefusal(file, nil)
	delete(w.files, id)
	return true, lost
}

// threadOf returns the thread whose data the kernel is most likely writing, or 0.
func (w *writers) threadOf(id volume.ID) uint32 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil {
		return file.thread
	}
	return 0
}

func (w *writers) setRefusal(file *writer, refusal error) {
	if file.refusal == nil && refusal != nil {
		w.alerts.Add(1)
	} else if file.refusal != nil && refusal == nil {
		w.alerts.Add(-1)
	}
	file.refusal = refusal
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

// admit returns what a thread's write(2) must wait for, if anything, and why it must fail.
func (w *writers) admit(id volume.ID, thread uint32) (resume <-chan struct{}, refusal error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if file := w.files[id]; file != nil {
		file.thread, refusal = thread, file.refusal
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

// letThrough ends the waits so far, during a pause that goes on.
func (w *writers) letThrough() {
	w.mu.Lock()
	defer w.mu.Unlock()
	close(w.resume)
	w.resume = make(chan struct{})
}
