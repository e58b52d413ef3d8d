package blockstore

import (
	"context"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

const (
	// Changes are synced once none has come for the first of these, and after the second at the latest.
	quietDelay, syncDelay = 50 * time.Millisecond, time.Second

	// Past the first of each pair, work starts in the background. Past the
	// second, writers do it themselves, which holds them to the disk's pace.
	pendingThreshold, pendingLimit = 1 << 20, 4 << 20
	blocksThreshold, blocksLimit   = 4 << 20, 96 << 20
	flushThreshold, flushLimit     = 8 << 20, 20 << 20
)

// batch is a run of whole transactions: one frame of the journal.
type batch struct {
	seq     uint64
	changes []entry.Entry
	size    int
}

// enqueue hands a committed transaction to the next sync. It needs writeMu.
func (s *Store) enqueue(changes []entry.Entry) {
	if len(changes) == 0 {
		return
	}
	if len(s.pending) == 0 {
		signal(s.syncSoon)
	}
	s.pending = append(s.pending, changes...)
	for _, change := range changes {
		s.pendingBytes += change.Size()
		if change.Value == nil {
			s.space.deletedKeys.Add(int64(len(change.Key)))
		}
	}
	blocks, unflushed := s.writer.Backlog(), s.index.Status().ActiveBytes
	if s.pendingBytes > pendingThreshold || blocks > blocksThreshold {
		signal(s.syncNow)
	}
	if unflushed > flushThreshold && !s.indexStuck.Load() {
		signal(s.maintainNow)
	} else {
		unflushed = 0
	}
	s.backlogged.Store(s.pendingBytes > pendingLimit || blocks > blocksLimit || unflushed > flushLimit)
}

// catchUp makes a writer wait for the disk. What fails here is tried again,
// and reported, by the next Sync.
func (s *Store) catchUp() {
	if s.settle() == nil && s.index.Status().ActiveBytes > flushLimit {
		s.warn("the index was not flushed", s.flushIndex(flushThreshold))
	}
	s.backlogged.Store(false)
}

// Sync makes all committed transactions durable.
//
// On a full disk, or out of file descriptors, it may be called again. After any
// other failure the store takes no more changes, and no Sync succeeds.
func (s *Store) Sync() error {
	if s.readOnly {
		return nil
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	defer func() { s.run.last = time.Now() }()
	return s.syncWith(nil, s.run.join())
}

// settle is Sync for the store's own work, after which the segments need no journal.
func (s *Store) settle() error {
	if s.readOnly {
		return nil
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	return s.sync(nil)
}

// sync writes the blocks, then the journal that names them. Unless it is
// nil, atEnd runs as the last transaction of those. It needs syncMu.
func (s *Store) sync(atEnd func() error) error { return s.syncWith(atEnd, false) }

func (s *Store) syncWith(atEnd func() error, mayDefer bool) error {
	if err := s.Writable(); err != nil {
		return err
	}
	s.writeMu.Lock()
	if atEnd != nil {
		if err := atEnd(); err != nil {
			s.writeMu.Unlock()
			return err
		}
	}
	blocks, deferred := s.writer.TakeUnsynced(mayDefer)
	if len(deferred.Records) > 0 {
		s.pending = append(s.pending, redoEntry(deferred))
		s.pendingBytes, s.redoBytes = s.pendingBytes+len(deferred.Records), s.redoBytes+int64(len(deferred.Records))
	}
	if len(s.pending) > 0 {
		s.lastSeq++
		s.unwritten = append(s.unwritten, batch{seq: s.lastSeq, changes: s.pending, size: s.pendingBytes})
		s.batchedBytes += s.pendingBytes
		s.pending, s.pendingBytes, s.spare = s.spare, 0, nil
	}
	s.writeMu.Unlock()

	if err := blocks.Sync(); err != nil {
		return s.fail(err)
	}
	if len(s.unwritten) == 0 {
		if err := s.lease.confirm(); err != nil {
			return s.fail(err)
		}
	}
	for len(s.unwritten) > 0 {
		next := &s.unwritten[0]
		next.changes = entry.Latest(next.changes)
		err := s.space.retryWithReserve(0, func() error { return s.journal.Append(next.seq, next.changes, s.lease.confirm) })
		if disk.IsPassing(err) {
			signal(s.syncSoon)
			return s.named(err)
		} else if err != nil {
			return s.fail(err)
		}
		clear(next.changes) // or the spare would keep their values alive
		s.writeMu.Lock()
		s.batchedBytes -= next.size
		s.writeMu.Unlock()
		s.durableSeq, s.spare, *next = next.seq, next.changes[:0], batch{}
		s.unwritten = s.unwritten[1:]
	}
	if !blocks.Empty() {
		signal(s.protector.wake)
		signal(s.pusher.wake)
	}
	return nil
}

// freeze has the index set aside for badger exactly the changes that a sync is about to write.
func (s *Store) freeze() error {
	if !s.index.Status().Frozen {
		s.index.Freeze(s.nextPosition())
	}
	return nil
}

// nextPosition returns where the journal ends after the sync that is about to run. It needs writeMu.
func (s *Store) nextPosition() journal.Position {
	return s.journal.PositionOf(s.lastSeq + uint64(min(len(s.pending), 1)))
}

func (s *Store) syncInBackground(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.syncSoon:
		}
		s.awaitLull(ctx)
		if ctx.Err() != nil {
			return
		}
		if s.settle() == nil {
			signal(s.maintainNow)
		} else {
			pause(ctx, syncDelay)
		}
	}
}

// awaitLull returns when changes have stopped coming, or have waited long enough.
func (s *Store) awaitLull(ctx context.Context) {
	type progress struct {
		seq   uint64
		bytes int
	}
	look := func() progress {
		s.writeMu.Lock()
		defer s.writeMu.Unlock()
		return progress{s.lastSeq, s.pendingBytes}
	}
	for start := time.Now(); time.Since(start) < syncDelay; {
		before := look()
		select {
		case <-ctx.Done():
			return
		case <-s.syncNow:
			return
		case <-time.After(quietDelay):
		}
		if look() == before {
			return
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
