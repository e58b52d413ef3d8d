package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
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
		if err := s.maintain(ctx); err != nil {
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
	err := s.flushIndex(flushThreshold)
	if err == nil && s.journal.NeedsCheckpoint() {
		s.log.Warn("a file of the journal has been taken away; writing the journal anew")
		err = s.checkpoint()
	}
	compactErr := s.collector.compactLazily(ctx)
	if checkpoint, logs := s.journal.Sizes(); err == nil && ctx.Err() == nil && logs > max(checkpoint, checkpointThreshold) {
		err = s.checkpoint()
	}
	return cmp.Or(compactErr, err)
}

// tidy leaves a closing store small, and quick to open.
func (s *Store) tidy() {
	ctx, cancel := context.WithTimeout(context.Background(), tidyPatience)
	defer cancel()
	s.sealSegment()
	s.collector.freed.Store(true)
	s.warn("maintenance failed", s.maintain(ctx))
	s.warn("some data has no parity yet", cmp.Or(s.Protect(), s.settle()))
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
	return s.flush(false)
}

// flush brings badger up to date, after the journal. It needs flushMu.
func (s *Store) flush(rotate bool) error {
	for {
		status := s.index.Status()
		stuck := !s.space.roomToFlush(s.indexDir(), status.ActiveBytes+status.FrozenBytes)
		if s.indexStuck.Store(stuck); stuck {
			return errNoRoom
		}
		// What an earlier attempt froze goes first.
		s.syncMu.Lock()
		err := s.sync(s.freeze)
		if err == nil && rotate {
			s.redoBytes, err = 0, s.journal.Rotate()
		}
		s.syncMu.Unlock()
		if err == nil {
			err = s.index.Flush()
		}
		s.measureMetadata()
		if err != nil || !status.Frozen {
			return err
		}
	}
}

// checkpoint replaces the journal by a copy of the index.
func (s *Store) checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.flushMu.Lock()
	err := s.flush(true)
	view, at := s.index.View(), s.index.Status().Applied
	s.flushMu.Unlock()
	defer s.release(&view)
	if err != nil {
		return err
	}
	defer s.measureMetadata()
	return s.failOnSync(s.journal.WriteCheckpoint(at, view.Flushed()))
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
	err := s.checkpoint()
	if errors.Is(err, ErrDamaged) && s.healIndex() == nil {
		err = s.checkpoint()
	}
	if err == nil {
		err = s.compactIndex()
	}
	if errors.Is(err, errNoRoom) {
		s.log.Warn("the disk is too full to shrink the index and the journal")
		return nil
	}
	return s.named(err)
}
