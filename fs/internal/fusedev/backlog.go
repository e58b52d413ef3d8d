package fusedev

// Before Linux 6.16, the kernel calls a page clean once it has copied it into a
// request, and only fsync and close wait for such requests. They stand in a
// backlog, first in, first out, from which the kernel passes them on to the
// device while fewer than MaxBackground are unanswered.

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// MaxBackground is how many cached writes, reads ahead and releases the kernel
// may leave unanswered. It must be told so at the start.
const MaxBackground = 30

// HidesWrites reports whether the kernel may hold writes that it calls done.
var HidesWrites = sync.OnceValue(func() bool {
	_, hides := hiddenPages()
	return hides
})

// hiddenPages returns no less than the pages in the backlogs of all FUSE mounts.
func hiddenPages() (pages uint64, counted bool) {
	vmstat, err := os.ReadFile("/proc/vmstat")
	_, rest, counted := strings.Cut(string(vmstat), "\nnr_writeback_temp ")
	if err == nil && !counted {
		return 0, false
	}
	digits, _, _ := strings.Cut(rest, "\n")
	if pages, err = strconv.ParseUint(digits, 10, 64); err != nil {
		var info unix.Sysinfo_t
		_ = unix.Sysinfo(&info)                                      // it fails only for a bad address
		pages = uint64(info.Totalram) * uint64(info.Unit) / pageSize //nolint:unconvert // Totalram is narrower on 32 bits
	}
	// Each processor keeps a part of the count to itself, and other requests stand in line too.
	const perProcessor, others = 128, 1024
	processors, _ := filepath.Glob("/sys/devices/system/cpu/cpu[0-9]*")
	return pages + uint64(max(len(processors), runtime.NumCPU()))*perProcessor + others, true
}

// backlog follows the requests that may have come through the kernel's backlog.
type backlog struct {
	// inHand is shared by the workers that are reading a request, or answering one of those.
	inHand   atomic.Pointer[sync.RWMutex]
	answered atomic.Uint64
	pages    atomic.Uint64 // of the cached writes that were answered

	awaitMu sync.Mutex
	marked  chan struct{} // the marker has come back
}

func newBacklog() *backlog {
	b := &backlog{marked: make(chan struct{}, 1)}
	b.inHand.Store(new(sync.RWMutex))
	return b
}

// turn lasts from before a worker reads a request until awaitTurns need not wait for it.
type turn struct{ inHand *sync.RWMutex }

func (t turn) end() { t.inHand.RUnlock() }

func (b *backlog) beginTurn() turn {
	for {
		inHand := b.inHand.Load()
		if inHand.RLock(); b.inHand.Load() == inHand {
			return turn{inHand}
		}
		inHand.RUnlock()
	}
}

// awaitTurns waits for the turns that have begun, and holds up no others.
func (b *backlog) awaitTurns() {
	earlier := b.inHand.Swap(new(sync.RWMutex))
	earlier.Lock()
	defer earlier.Unlock()
}

// cachedPages returns how many pages of the kernel's cache a request writes.
func cachedPages(request []byte) uint64 {
	const flagsOffset = requestHeaderSize + 20
	if opcode(request) != opWrite || binary.NativeEndian.Uint32(request[flagsOffset:])&fuse.WRITE_CACHE == 0 {
		return 0
	}
	page := uint64(os.Getpagesize())
	return (uint64(dataSize(request)) + page - 1) / page
}

// AwaitBacklog returns when the writes that are in the kernel's backlog now have
// been answered, however many follow them. files are those open for writing.
func (d *Device) AwaitBacklog(files []uint64) {
	if !HidesWrites() {
		return
	}
	b := d.backlog
	b.awaitMu.Lock()
	defer b.awaitMu.Unlock()
	var passed, ahead uint64
	for {
		answered, pages := b.answered.Load(), b.pages.Load()
		// The kernel keeps a file until its last write has been answered.
		for len(files) > 0 && !d.sendMarker(files[0]) {
			files = files[1:]
		}
		if len(files) == 0 {
			return
		}
		select {
		case <-b.marked:
		case <-d.ended:
			return
		}
		// All that had left the backlog came before the marker, and is answered after this.
		b.awaitTurns()
		switch {
		case b.answered.Load()-answered < MaxBackground:
			return // the kernel had room to pass on more, so there was no more
		case ahead == 0:
			ahead, _ = hiddenPages()
		case passed >= ahead:
			return // what is left has come since
		default:
			passed += max(b.pages.Load()-pages, MaxBackground)
		}
	}
}

// sendMarker asks for none of a file's bytes. The answer comes behind the requests that wait to be read.
func (d *Device) sendMarker(file uint64) bool {
	return d.notify(fuse.NOTIFY_RETRIEVE_CACHE, words(0, file, 0, 0))
}

// IsIdle cheaply reports whether the kernel surely holds no request.
func (d *Device) IsIdle() bool {
	return d.poll()&unix.POLLIN == 0 && d.workers.Load() < MaxBackground/2
}

// IsConnected reports whether the filesystem is still mounted or in use somewhere.
func (d *Device) IsConnected() bool { return d.poll()&unix.POLLERR == 0 }

func (d *Device) poll() int16 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.fd < 0 {
		return unix.POLLERR
	}
	fds := []unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}}
	if _, err := unix.Poll(fds, 0); err != nil {
		return unix.POLLIN
	}
	return fds[0].Revents
}
