package blockstore

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// recover brings the index up to the end of the journal, and heals either from the other.
func (s *Store) recover(repair bool) (err error) {
	if s.journal, err = journal.Open(s.journalDir(), s.seed); err != nil {
		return err
	}
	if !s.readOnly {
		if err := errors.Join(s.journal.SyncTail(), os.RemoveAll(s.indexDir.Path+index.SpareSuffix)); err != nil {
			return err
		}
	}
	var losses []error
	onDamage := func(damage error) error {
		if !repair {
			return fmt.Errorf("%w: %w, and the index cannot make up for it", ErrNeedsRepair, damage)
		}
		losses = append(losses, damage)
		return nil
	}
	journalDamage, err := s.loadIndex(onDamage)
	if err != nil {
		return err
	}
	view := s.index.View()
	s.counters, err = readCounters(&view)
	view.Release()
	if err != nil {
		return err
	}
	if s.counters.needsRepair && !repair {
		return fmt.Errorf("%w: an earlier repair did not finish", ErrNeedsRepair)
	}
	for _, loss := range losses {
		s.found = append(s.found, Finding{
			Problem: loss.Error() + "; the changes recorded there are lost", Repaired: !s.readOnly,
		})
	}
	if s.readOnly {
		return nil
	}
	return s.resumeWriting(journalDamage, len(losses) > 0)
}

// loadIndex picks the best index there is and replays the rest of the journal
// into it. It returns damage to the journal that it met on the way.
func (s *Store) loadIndex(onDamage func(error) error) (journalDamage, err error) {
	checkpoint, _ := s.journal.Checkpoint()
	s.index, err = index.Open(s.indexDir, s.seed)
	if errors.Is(err, ErrDamaged) {
		s.log.Warn("rebuilding the index from the journal", "reason", err)
		s.found = append(s.found, Finding{Problem: err.Error(), Repaired: !s.readOnly})
	}
	if s.index != nil && s.index.Status().Applied < checkpoint {
		s.closeIndex()
		s.index = nil
	}
	if s.index == nil {
		journalDamage = s.journal.Verify(journal.End)
		if journalDamage != nil && !errors.Is(journalDamage, ErrDamaged) {
			return nil, journalDamage
		}
		if journalDamage != nil && !s.readOnly {
			s.salvageIndex(checkpoint)
		}
	}
	if s.index != nil {
		applied := s.index.Status().Applied
		if journalDamage == nil {
			journalDamage = s.journal.Probe(applied)
		}
		s.lastSeq, err = s.journal.ReadAfter(applied, s.replayInto(s.index, journal.End, onDamage))
	} else {
		err = s.reindex(journalDamage, onDamage)
	}
	s.durableSeq = s.lastSeq
	return journalDamage, err
}

func (s *Store) salvageIndex(checkpoint uint64) {
	var err error
	if s.index, err = index.Salvage(s.indexDir, s.seed); s.index != nil && (err != nil || s.index.Status().Applied < checkpoint) {
		s.closeIndex()
		s.index = nil
	}
}

func (s *Store) reindex(journalDamage error, onDamage func(error) error) (err error) {
	if journalDamage != nil {
		// Ask before the old index, which may hold the only copy of something, goes.
		if err := onDamage(journalDamage); err != nil {
			return err
		}
		onDamage = func(error) error { return nil }
	}
	if s.readOnly {
		temp, err := os.MkdirTemp("", "rdcfs-index-")
		if err != nil {
			return err
		}
		s.indexDir = disk.Dir{Path: temp}
	} else if err := os.RemoveAll(s.indexDir.Path); err != nil {
		return err
	}
	s.index = index.New(s.indexDir, s.seed)
	s.lastSeq, err = s.journal.ReadAll(s.replayInto(s.index, journal.End, onDamage))
	return err
}

// replayInto flushes as it goes, where there is room, to keep memory bounded.
func (s *Store) replayInto(ix *index.Index, until uint64, onDamage func(error) error) journal.Replay {
	mayFlush := !s.readOnly || s.indexDir.Path != s.dir.Join("index")
	return journal.Replay{Until: until, Damage: onDamage, Apply: func(seq uint64, changes []entry.Entry) error {
		ix.Apply(changes)
		grown := ix.Status().ActiveBytes
		if grown < flushThreshold || !mayFlush || !s.readOnly && !s.space.roomToFlush(grown) {
			return nil
		}
		ix.Freeze(seq)
		return ix.Flush()
	}}
}

// resumeWriting clears away what a crash left and readies the store for changes.
func (s *Store) resumeWriting(journalDamage error, lostChanges bool) error {
	onDisk, err := segment.List(s.segmentDir())
	if err != nil {
		return err
	}
	next := max(s.counters.nextSegment, 1)
	if len(onDisk) > 0 {
		next = max(next, onDisk[len(onDisk)-1]+1)
	}
	s.writer = segment.NewWriter(s.segmentDir(), next)
	s.space.fillReserve()
	s.measureMetadata()

	if lostChanges {
		return s.startOverFromLeftovers()
	}
	if journalDamage != nil {
		s.log.Warn("writing a new journal from the index", "reason", journalDamage)
		err := s.checkpoint()
		if err != nil && !disk.IsFull(err) {
			return err
		}
		s.found = append(s.found, Finding{Problem: journalDamage.Error(), Repaired: err == nil})
	}
	if s.counters.needsRepair {
		return nil
	}
	return errors.Join(s.dir.Remove(creatingName), s.eachUnlistedSegment(s.segments.Remove))
}

// eachUnlistedSegment visits the segment files that the index does not know.
func (s *Store) eachUnlistedSegment(visit func(segment.ID) error) error {
	listed, err := s.listSegments()
	onDisk, listErr := segment.List(s.segmentDir())
	if err := errors.Join(err, listErr); err != nil {
		return err
	}
	for _, id := range onDisk {
		if _, ok := slices.BinarySearchFunc(listed, id, compareSegment); !ok {
			if err := visit(id); err != nil {
				return err
			}
		}
	}
	return nil
}

// idsOfLostChanges is more than a lost part of the journal can have used.
const idsOfLostChanges = 1 << 40

// startOverFromLeftovers makes what could be read the store's state. The damaged
// journal and the segments that nothing names any more are kept aside.
func (s *Store) startOverFromLeftovers() error {
	aside := s.dir.Sub("damaged-" + time.Now().UTC().Format("20060102T150405.000000000"))
	names, err := s.journalDir().Names()
	if err = errors.Join(err, aside.Make()); err != nil {
		return err
	}
	for _, name := range names {
		if err := os.Link(s.journalDir().Join(name), aside.Join(name)); err != nil {
			return err
		}
	}
	// A surviving key may name a block whose record is lost. Its id must never
	// come to mean other bytes.
	err = s.Update(func(tx *Tx) error {
		tx.counters.needsRepair = true
		tx.counters.nextBlock += idsOfLostChanges
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := s.checkSegmentUsage(true); err != nil {
		return err
	}
	err = s.eachUnlistedSegment(func(id segment.ID) error {
		return os.Rename(s.segmentDir().Join(id.String()), aside.Join(id.String()))
	})
	if err != nil {
		return err
	}
	return errors.Join(aside.Sync(), s.checkpoint())
}

// Repaired records that the caller has made its keys and the blocks' counts
// agree again, after a store that had lost transactions was opened for repair.
func (s *Store) Repaired() error {
	return s.Update(func(tx *Tx) error {
		tx.counters.needsRepair = false
		return nil
	})
}
