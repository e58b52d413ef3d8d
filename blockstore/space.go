package blockstore

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	// The reserve is a file that shrinks to let deleting and compaction go on
	// when another program has filled the disk.
	reserveName          = "reserve"
	reserveSize          = 14 << 20
	reserveStep          = 256 << 10
	reserveForJournal    = 1 << 20
	reserveForCompaction = reserveForJournal + segment.TargetSize + 2<<20

	// Housekeeping that frees nothing stops short of making the store cramped.
	reserveForCallers = reserveForCompaction + 1<<20

	// badger writes through mmap, where a full disk is a fatal signal, so it
	// writes only when this much is free beyond what it is expected to need.
	badgerHeadroom = 8 << 20
	// One compaction in badger rewrites no more than this.
	badgerCompaction = 256 << 20
)

// space decides what the host's disk has room for.
type space struct {
	dir                       disk.Dir
	indexSize, checkpointSize atomic.Int64
	segmentsSize, paritySize  atomic.Int64
	parityOwed                atomic.Int64              // a fast writer is ahead of its parity
	freshIndexSize            atomic.Int64              // after its last rewrite
	deletedKeys               atomic.Int64              // their bytes, since then
	restUntil                 atomic.Pointer[time.Time] // after a rewrite that failed
	settings                  atomic.Pointer[storedSettings]

	mu       sync.Mutex // changes the reserve
	reserved atomic.Int64
	loans    atomic.Int32

	lookMu   sync.Mutex // keeps a look from seeing a probe
	lastFree int64
	lastLook time.Time
}

// While this much is free, a look at the disk holds for a moment.
const plenty, lookLifetime = 1 << 30, 10 * time.Millisecond

// free returns what the host lets an ordinary user write.
func (s *space) free() int64 {
	s.lookMu.Lock()
	defer s.lookMu.Unlock()
	if s.lastFree < plenty || time.Since(s.lastLook) > lookLifetime {
		s.lastFree, s.lastLook = freeIn(s.dir.Path), time.Now()
	}
	return s.lastFree
}

func freeIn(dir string) int64 {
	var st unix.Statfs_t
	if unix.Statfs(dir, &st) != nil {
		return 0
	}
	return int64(st.Bavail) * st.Frsize
}

func (s *space) rewriteSize() int64 { return max(s.indexSize.Load(), s.checkpointSize.Load()) }

// available leaves room to flush and rewrite the index, to refill the reserve, and for parity to catch up.
func (s *space) available() int64 {
	return s.free() - 2*badgerHeadroom - s.rewriteSize() - (reserveSize - s.reserved.Load()) - s.parityOwed.Load()
}

// fits tries to allocate size bytes in a directory, since statfs knows nothing of quotas.
func (s *space) fits(dir string, size int64) bool {
	s.lookMu.Lock()
	defer s.lookMu.Unlock()
	fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
	if err == nil {
		err = errors.Join(unix.Fallocate(fd, 0, 0, size), unix.Close(fd))
	}
	return err == nil || !disk.IsFull(err) && freeIn(dir) >= size
}

// roomToFlush takes the memory of the changes, of which about half reaches the disk.
func (s *space) roomToFlush(index disk.Dir, changes int) bool {
	return s.fits(filepath.Dir(index.Path), badgerHeadroom+int64(changes)/2+min(index.Usage(), badgerCompaction))
}

func (s *space) roomToRewrite() bool { return s.fits(s.dir.Path, badgerHeadroom+s.rewriteSize()) }

// fillReserve grows the reserve as far as the disk allows. It holds no data,
// so a failure only leaves it smaller.
func (s *space) fillReserve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reserved.Load() == reserveSize || s.loans.Load() > 0 {
		return
	}
	file, err := os.OpenFile(s.dir.Join(reserveName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	var size int64
	if info, err := file.Stat(); err == nil {
		size = min(info.Size(), info.Sys().(*syscall.Stat_t).Blocks*512, reserveSize) / reserveStep * reserveStep
	}
	for size < reserveSize && allocate(file, size, reserveStep) == nil {
		size += reserveStep
	}
	if file.Close() == nil {
		s.reserved.Store(size)
	}
}

func allocate(file *os.File, offset, length int64) error {
	err := unix.Fallocate(int(file.Fd()), 0, offset, length)
	if errors.Is(err, unix.EOPNOTSUPP) {
		_, err = file.WriteAt(make([]byte, length), offset)
	}
	return err
}

// spendReserve frees one step of the reserve, unless that leaves less than keep.
func (s *space) spendReserve(keep int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	size := s.reserved.Load() - reserveStep
	if size < keep {
		return false
	}
	file, err := os.OpenFile(s.dir.Join(reserveName), os.O_WRONLY, 0)
	if err != nil {
		return false
	}
	// Some filesystems reuse freed space only after a commit.
	spent := file.Truncate(size) == nil && file.Sync() == nil
	s.reserved.Store(size)
	return file.Close() == nil && spent
}

func (s *space) retryWithReserve(keep int64, write func() error) error {
	for {
		if err := write(); !disk.IsFull(err) || !s.spendReserve(keep) {
			return err
		}
	}
}

// makeRoom spends the reserve until size bytes are free, and reports whether they are.
func (s *space) makeRoom(size int64) bool {
	for !s.fits(s.dir.Path, size) {
		if !s.spendReserve(0) {
			return false
		}
	}
	return true
}

// isFilling watches a nearly full disk for a moment, and reports whether something is taking its room.
func (s *space) isFilling() bool {
	const moment = 150 * time.Millisecond
	before := s.free()
	if before > littleRoom+s.rewriteSize() {
		return false
	}
	time.Sleep(moment)
	return s.free() < before-badgerHeadroom/4
}

// lend allows borrowing, and keeps the reserve from taking back what is borrowed, until it is repaid.
func (s *space) lend() (repay func()) {
	s.loans.Add(1)
	return func() {
		s.loans.Add(-1)
		s.fillReserve()
	}
}

// borrow is makeRoom, unless the reserve cannot make up that much and still serve the journal.
func (s *space) borrow(size int64) bool {
	if s.loans.Load() == 0 {
		return s.fits(s.dir.Path, size)
	}
	lacking := size + reserveForJournal - s.reserved.Load()
	return (lacking <= 0 || s.fits(s.dir.Path, lacking)) && s.makeRoom(size)
}

// Available returns how many more bytes the store should take. It keeps some of
// the disk back, for its index and so that deleting always works. Update does
// not enforce this: callers ask before they add data.
func (s *Store) Available() int64 {
	room := min(s.space.available(), s.roomUnderMaxSize())
	if !s.Settings().NoParity {
		room -= room / parityShare
	}
	return max(room, 0)
}

func (s *Store) roomUnderMaxSize() int64 {
	limit := s.Settings().MaxSize
	if limit == 0 {
		return math.MaxInt64
	}
	checkpoint, logs := s.journal.Sizes()
	segments, parity := s.space.segmentsSize.Load(), s.space.paritySize.Load()
	if !s.Settings().NoParity {
		parity = max(parity, segments/(parityShare-1)) // a fast writer is ahead of its parity
	}
	return limit - segments - parity - s.space.indexSize.Load() - checkpoint - logs - maxSizeMargin
}

const (
	parityShare = 29 // of data and parity together, about one part in this many is parity
	// maxSizeMargin is for the index of what has just been written.
	maxSizeMargin = 1 << 20
)

// Cramped reports whether the disk is so full that the rest of the reserve must
// be kept for transactions that free space.
func (s *Store) Cramped() bool { return s.lacks(reserveForCompaction) }

// lacks reports whether the disk and the reserve together will have less than size left.
func (s *Store) lacks(size int64) bool {
	if s.space.free() >= 2*reserveSize {
		return false
	}
	s.writeMu.Lock()
	unwritten := int64(s.pendingBytes + s.batchedBytes)
	s.writeMu.Unlock()
	need := size + unwritten - s.space.reserved.Load()
	return need > 0 && !s.space.fits(s.dir.Path, need)
}

// isIndexOverdue reports whether too many changes that the index has no room for have piled up in memory.
func (s *Store) isIndexOverdue() bool {
	return s.indexStuck.Load() && s.index.Status().ActiveBytes > 3*flushLimit
}

// Housekeep is Update for work that can wait, such as deleting the keys of what
// is gone. On a full disk it fails with ENOSPC, and changes nothing, unless the
// change frees more than it takes. So such work cannot use up the room that
// freeing space needs.
func (s *Store) Housekeep(change func(*Tx) error) error {
	tight := s.lacks(reserveForCallers)
	if tight && s.Cramped() {
		// Callers are refused already, and what it frees may show only after some steps.
		tight = s.lacks(reserveForCompaction - reserveForJournal)
	}
	tight = tight || s.isIndexOverdue()
	return s.Update(func(tx *Tx) error {
		if err := change(tx); err != nil {
			return err
		}
		if freed := int64(s.counters.total.live - tx.counters.total.live); tight && freed < int64(tx.index.Size()) {
			return errNoRoom
		}
		return nil
	})
}

// Reclaim frees what garbage it quickly can, for a caller that lacks room.
func (s *Store) Reclaim() error { return s.ReclaimUntil(func() bool { return false }) }

// ReclaimUntil is Reclaim, and stops after the step that makes enough true.
func (s *Store) ReclaimUntil(enough func() bool) error {
	if err := s.Writable(); err != nil {
		return err
	}
	newest, err := s.segmentInfo(s.unsealed())
	if err != nil {
		return err
	}
	if newest.garbage() > reserveStep {
		s.sealSegment()
	}
	defer s.collector.press()()
	policy := compaction{minGarbagePercent: 5, maxSmallSegments: lazily.maxSmallSegments, enough: enough}
	err = s.collector.compact(context.Background(), policy)
	if (err == nil || disk.IsFull(err)) && !enough() && s.isWorthShrinking(urgentShare) {
		err = s.shrinkMetadata(false)
	}
	return s.named(err)
}
