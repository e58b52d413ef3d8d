package fusefs

// The kernel lets only fusedev.MaxBackground reads ahead be unanswered, for all
// files together. So when too many wait for the remote, the rest are refused. A
// program that needs those bytes then asks again, in a read that holds up no other.

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const (
	maxWaitingAhead = fusedev.MaxBackground * 2 / 3
	// A read that takes less than this is never given up.
	downloadGrace = 250 * time.Millisecond
	maxRefused    = 4096
)

// downloads are the reads of data that only the remote has.
type downloads struct {
	ahead atomic.Int32 // those that may be reads ahead

	mu      sync.Mutex
	refused []refusedRead // the latest
}

type refusedRead struct {
	id volume.ID
	span
}

// read runs a read that waits for the remote until it is given up, and then fails with context.Canceled.
func (d *downloads) read(kernel *fusedev.Device, in *fuse.ReadIn, read func(givenUp func() bool) error) (err error) {
	start, asked := time.Now(), refusedRead{node(&in.InHeader), spanAt(in.Offset, int(in.Size))}
	surplus, thread := false, in.Pid
	if in.Flags&syscall.O_DIRECT == 0 && !d.wasRefused(asked) {
		surplus = d.ahead.Add(1) > maxWaitingAhead && isAskedAgain(in)
		defer d.ahead.Add(-1)
	}
	kernel.Aside(func() {
		err = read(func() bool { return time.Since(start) > downloadGrace && (surplus || isKilled(thread)) })
	})
	if !errors.Is(err, context.Canceled) {
		return err
	} else if surplus {
		d.noteRefused(asked)
	}
	return syscall.EINTR
}

// isAskedAgain reports whether the kernel would repeat a read that fails. It does
// not if it has asked for one page, for a page fault or to complete a write.
func isAskedAgain(in *fuse.ReadIn) bool {
	return int(in.Size) > os.Getpagesize() || in.Fh&mayWrite == 0 && isInSystemCall(in.Pid)
}

func (d *downloads) noteRefused(read refusedRead) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refused = append(d.refused[max(len(d.refused)-maxRefused, 0):], read)
}

// wasRefused reports whether a read is the kernel's second try at a page.
func (d *downloads) wasRefused(read refusedRead) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return read.end-read.start <= int64(os.Getpagesize()) &&
		slices.ContainsFunc(d.refused, func(r refusedRead) bool { return r.id == read.id && r.overlaps(read.span) })
}
