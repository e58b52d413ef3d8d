package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

const (
	// Logs smaller than this never cause a checkpoint, however small the index.
	checkpointThreshold = 8 << 20

	retryDelay   = 2 * time.Second
	tidyPatience = 2 * time.Second
)

const errNoSpace = syscall.ENOSPC

var errNoRoom = fmt.Errorf("no room for housekeeping: %w", errNoSpace)

func (s *Store) warn(what string, err error) {
	if err != nil && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) &&
		!errors.Is(err, errNoRoom) {
		s.log.Warn(what, "error", s.named(err))
	}
}

func (s *Store) maintainInBackground(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.maintainNow:
		}
		err := s.maintain(ctx)
		if disk.IsFull(err) {
			signal(s.maintainNow) // nothing else may, while the disk is full
		}
		if err != nil {
			s.warn("maintenance failed", err)
			pause(ctx, retryDelay)
		}
	}
}

// maintain does whatever is due.
func (s *Store) maintain(ctx context.Context) error {
	if s.Writable() != nil {
		return nil
	}
	if err := s.healIndex(); err != nil {
		return err
	}
	flushErr := s.flushIndex(flushThreshold)
	compactErr := s.collector.compactLazily(ctx)
	var err error
	switch checkpoint, logs := s.journal.Sizes(); {
	case flushErr != nil && !errors.Is(flushErr, errNoRoom):
	case s.journal.NeedsCheckpoint():
		s.log.Warn("a file of the journal has been taken away; writing the journal anew")
		err = s.checkpoint()
	case ctx.Err() != nil:
	case s.isBloated():
		err = s.shrinkMetadata(false)
	case flushErr == nil && logs > max(checkpoint, checkpointThreshold):
		err = s.checkpoint()
	}
	return cmp.Or(compactErr, err, flushErr)
}

// tidy leaves a closing store small, and quick to open.
func (s *Store) tidy() {
	ctx, cancel := context.WithTimeout(context.Background(), tidyPatience)
	defer cancel()
	s.sealSegment()
	s.collector.freed.Store(true)
	s.warn("maintenance failed", s.maintain(ctx))
	s.warn("some data has no parity yet", s.Protect())
	s.warn("the parity was not recorded", s.settle())
	s.warn("the journal was not folded", s.foldRedo())
	s.warn("the index was not flushed", s.flushIndex(0))
}

// flushIndex brings badger up to date if more than threshold bytes await it.
func (s *Store) flushIndex(threshold int) error {
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	if status := s.index.Status(); !status.Frozen && status.ActiveBytes <= threshold {
		return nil
	}
	return s.flush()
}

// flush brings badger up to date, after the journal. It needs flushMu.
func (s *Store) flush() error {
	for {
		status := s.index.Status()
		stuck := !s.space.roomToFlush(s.indexDir(), status.ActiveBytes+status.FrozenBytes)
		if s.indexStuck.Store(stuck); stuck {
			return errNoRoom
		}
		// What an earlier attempt froze goes first.
		s.syncMu.Lock()
		err := s.sync(s.freeze)
		s.syncMu.Unlock()
		if err == nil {
			err = s.failIfAbandoned(s.index.Flush())
		}
		s.measureMetadata()
		if err != nil || !status.Frozen || s.index.Status().ActiveBytes == 0 {
			return err
		}
	}
}

func (s *Store) failIfAbandoned(err error) error {
	if errors.Is(err, index.ErrAbandoned) {
		return s.fail(err)
	}
	return err
}

// endLog syncs, and has later changes go to another log. It returns the store at
// that point, as a view that the caller must release even after an error. It needs flushMu.
func (s *Store) endLog() (view index.View, at journal.Position, err error) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	view = s.index.View()
	err = s.sync(func() error {
		view.Release()
		view, at = s.index.View(), s.nextPosition()
		return s.freeze()
	})
	if err != nil {
		return view, at, err
	}
	s.redoBytes = 0
	return view, at, s.journal.Rotate()
}

func (s *Store) measureMetadata() {
	checkpoint, _ := s.journal.Sizes()
	s.space.indexSize.Store(s.indexDir().Usage())
	s.space.checkpointSize.Store(checkpoint)
}

// Collect gives back all the space that it can: in segments, journal and index.
// It gives parity to the segments that have none, if the settings ask for it.
// It reports its progress in bytes of segments.
func (s *Store) Collect(ctx context.Context, progress func(done, total int64)) error {
	if err := s.Writable(); err != nil {
		return err
	}
	s.sealSegment()
	policy := thoroughly
	policy.progress = progress
	if err := s.collector.compact(ctx, policy); err != nil {
		return s.named(err)
	}
	if err := s.protector.coverAll(ctx, progress); disk.IsFull(err) {
		s.log.Warn("the disk is too full to give all data parity")
	} else if err != nil {
		return s.named(err)
	}
	err := s.shrinkMetadata(true)
	if errors.Is(err, errNoRoom) {
		s.log.Warn("the disk is too full to shrink the index and the journal")
		return nil
	}
	return s.named(err)
}
