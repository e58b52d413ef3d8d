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

// withoutWaiting returns a volume whose reads fail with context.Canceled if they need the remote.
func withoutWaiting(v *volume.Volume) *volume.Volume { return v.Until(func() bool { return true }) }

// download is a read that waits for the remote, unless its caller is killed.
func (a *adapter) download(in *fuse.ReadIn, buf []byte) (n int, err error) {
	d, start := &a.downloads, time.Now()
	read := refusedRead{node(&in.InHeader), spanAt(in.Offset, len(buf))}
	surplus := false
	if in.Flags&syscall.O_DIRECT == 0 && !d.wasRefused(read) {
		surplus = d.ahead.Add(1) > maxWaitingAhead && isAskedAgain(in)
		defer d.ahead.Add(-1)
	}
	v := a.v.Until(func() bool { return time.Since(start) > downloadGrace && (surplus || isKilled(in.Pid)) })
	a.kernel.Aside(func() { n, err = v.Read(read.id, read.start, buf) })
	if !errors.Is(err, context.Canceled) {
		return n, err
	} else if surplus {
		d.noteRefused(read)
	}
	return 0, syscall.EINTR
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
