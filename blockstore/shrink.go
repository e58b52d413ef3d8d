package blockstore

// Deleting makes the journal and the index larger at first. Both are then written
// anew, which takes room only for what is left, however large they have grown.

import (
	"errors"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

const (
	// Less outdated metadata than this is not worth a rewrite.
	minStaleMetadata = 128 << 10
	// A rewrite is due once one part in so many may be outdated: for a caller that
	// lacks room, and in the background when room is short.
	urgentShare, shortShare = 32, 4
	// With room to spare, an index is rewritten only if it is this much too large.
	maxIndexExcess = 32 << 20
	littleRoom     = 128 << 20
)

// staleMetadata returns about the most that a rewrite can free.
func (s *Store) staleMetadata() int64 {
	checkpoint, logs := s.journal.Sizes()
	return logs + max(s.space.indexSize.Load()-max(s.space.freshIndexSize.Load(), checkpoint), 0)
}

func (s *Store) isWorthShrinking(share int64) bool {
	checkpoint, _ := s.journal.Sizes()
	rest := s.space.restUntil.Load()
	return s.staleMetadata() > max(checkpoint/share, minStaleMetadata) && (rest == nil || time.Now().After(*rest))
}

// isBloated says whether to shrink the metadata before anyone lacks room.
func (s *Store) isBloated() bool {
	checkpoint, logs := s.journal.Sizes()
	index := s.space.indexSize.Load()
	metadata := checkpoint + logs + index
	room, hasShed := s.Available(), s.space.deletedKeys.Load() > max(checkpoint/(2*shortShare), minStaleMetadata)
	short := s.indexStuck.Load() || room < metadata || hasShed && room < min(16*metadata, littleRoom)
	return (short || index > 4*(checkpoint+logs)+maxIndexExcess) && s.isWorthShrinking(shortShare)
}

// isWorthALoan says whether to risk the reserve, of which another program may take
// all that is borrowed. As long as deleting goes on and has data to free, it is kept for that.
func (s *Store) isWorthALoan() bool {
	return s.staleMetadata() > s.Stats().LiveBytes || s.lacks(reserveForCallers) || s.isIndexOverdue()
}

// shrinkMetadata may borrow from the reserve, since it frees more than it takes. Unless
// it is thorough, it leaves out what gains little.
func (s *Store) shrinkMetadata(thorough bool) error {
	if !thorough && s.space.isFilling() {
		return errNoRoom
	} else if s.isWorthALoan() {
		defer s.space.lend()()
	}
	start := time.Now()
	err := s.borrowForCheckpoint()
	if err == nil {
		err = s.checkpoint()
	}
	if errors.Is(err, ErrDamaged) && s.healIndex() == nil {
		err = s.checkpoint()
	}
	if err == nil && (thorough || s.isIndexWorthRewriting()) {
		err = s.compactIndex()
	}
	if err == nil {
		s.space.deletedKeys.Store(0)
	} else {
		// A full disk must not have the store spend all its time trying again.
		s.space.restUntil.Store(new(time.Now().Add(4 * time.Since(start))))
	}
	return err
}

// isIndexWorthRewriting asks for much, since another program may fill the disk meanwhile, and badger would die of that.
func (s *Store) isIndexWorthRewriting() bool {
	checkpoint, logs := s.journal.Sizes()
	size := s.space.indexSize.Load()
	return size-max(s.space.freshIndexSize.Load(), checkpoint) > max(checkpoint/urgentShare, minStaleMetadata) && !s.indexStuck.Load() ||
		size > 2*checkpoint+logs+minStaleMetadata || s.isIndexOverdue()
}

func (s *Store) borrowForCheckpoint() error {
	if checkpoint, logs := s.journal.Sizes(); s.space.fits(s.dir.Path, checkpoint+logs+reserveStep) {
		return nil
	}
	view := s.index.View()
	defer s.release(&view)
	size, err := journal.CheckpointSize(view.All())
	// If it can, it allows for what housekeeping and the journal take meanwhile.
	if err == nil && !s.space.borrow(size+reserveSize-reserveForCompaction) && !s.space.borrow(size+reserveStep) {
		return errNoRoom
	}
	return err
}

// checkpoint replaces the journal by a copy of the index.
func (s *Store) checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.flushMu.Lock()
	view, at, err := s.endLog()
	defer s.release(&view)
	if err == nil {
		// An index that stays behind the checkpoint is of no use after a crash, and is then made again.
		if err = s.flush(); errors.Is(err, errNoRoom) {
			err = nil
		}
	}
	s.flushMu.Unlock()
	if err != nil {
		return err
	}
	defer s.measureMetadata()
	return s.failOnSync(s.journal.WriteCheckpoint(at, view.All()))
}

// compactIndex builds a new database beside the old one, if there is room for both.
func (s *Store) compactIndex() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	view, at, err := s.endLog()
	if s.release(&view); err != nil {
		return err
	}
	checkpoint, logs := s.journal.Sizes()
	size := min(2*checkpoint, s.space.rewriteSize()) + logs
	worthALoan := s.indexStuck.Load() || s.space.indexSize.Load() > size
	if !s.space.fits(s.dir.Path, badgerHeadroom+size) {
		// A program that takes all that is free has the loan by the second look.
		if !worthALoan || !s.space.borrow(badgerHeadroom+size) || s.space.isFilling() || !s.space.fits(s.dir.Path, badgerHeadroom/2+size) {
			return errNoRoom
		}
	}
	err = s.index.Compact(at)
	if s.measureMetadata(); err != nil {
		return s.failIfAbandoned(err)
	}
	s.indexStuck.Store(false)
	s.space.freshIndexSize.Store(s.space.indexSize.Load())
	return nil
}
