package blockstore

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// repairingName marks a store that has lost transactions and is not consistent yet.
const repairingName = "repairing"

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
	if _, err := os.Lstat(s.dir.Join(repairingName)); err == nil {
		if !repair {
			return fmt.Errorf("%w: an earlier repair did not finish", ErrNeedsRepair)
		}
		s.repairing.Store(true)
		s.found = append(s.found, Finding{Problem: "an earlier repair did not finish", Repaired: !s.readOnly})
	}
	onDamage := func(damage error) error {
		if !repair {
			return fmt.Errorf("%w: %w, and the index cannot make up for it", ErrNeedsRepair, damage)
		}
		s.found = append(s.found, Finding{
			Problem: damage.Error() + "; the changes recorded there are lost", Repaired: !s.readOnly,
		})
		if s.repairing.Swap(true) || s.readOnly {
			return nil
		}
		return s.dir.WriteFile(repairingName, nil)
	}
	journalDamage, err := s.loadIndex(onDamage)
	if err != nil {
		return err
	}
	view := s.index.View()
	s.counters, err = readCounters(&view)
	view.Release()
	if err == nil && journalDamage != nil && !s.repairing.Load() {
		err = s.lookForLaterSegments(onDamage)
	}
	if err != nil || s.readOnly {
		return err
	}
	return s.resumeWriting(journalDamage)
}

// lookForLaterSegments catches a journal that was lost, head and all, after a
// crash: the index is then sound, but older than the blocks.
func (s *Store) lookForLaterSegments(onDamage func(error) error) error {
	onDisk, err := segment.List(s.segmentDir())
	if err != nil || s.journal.HasHead() || len(onDisk) == 0 || onDisk[len(onDisk)-1] < s.counters.nextSegment {
		return err
	}
	return onDamage(disk.Damagef("the journal lacks the entries for segments/%v", onDisk[len(onDisk)-1]))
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
		if journalDamage != nil && !s.readOnly && s.space.fits(s.dir.Path, badgerHeadroom+2*s.indexDir.Usage()) {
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
		// Ask before the old index goes.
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
	} else if err := s.discardIndex(journalDamage != nil); err != nil {
		return err
	}
	s.index = index.New(s.indexDir, s.seed)
	s.lastSeq, err = s.journal.ReadAll(s.replayInto(s.index, journal.End, onDamage))
	return err
}

// discardIndex keeps the index aside if it may hold the only copy of something.
func (s *Store) discardIndex(keep bool) error {
	if _, err := os.Lstat(s.indexDir.Path); err != nil || !keep {
		return os.RemoveAll(s.indexDir.Path)
	}
	aside, err := s.makeAside()
	if err != nil {
		return err
	}
	return os.Rename(s.indexDir.Path, aside.Join("index"))
}

// replayInto flushes as it goes, where there is room, to keep memory bounded.
func (s *Store) replayInto(ix *index.Index, until uint64, onDamage func(error) error) journal.Replay {
	mayFlush := !s.readOnly || s.indexDir.Path != s.dir.Join("index")
	return journal.Replay{Until: until, Damage: onDamage, Apply: func(seq uint64, changes []entry.Entry) error {
		ix.Apply(changes)
		grown := ix.Status().ActiveBytes
		if grown < flushThreshold || !mayFlush || !s.space.roomToFlush(ix.Dir(), grown) {
			return nil
		}
		ix.Freeze(seq)
		return ix.Flush()
	}}
}

// resumeWriting clears away what a crash left and readies the store for changes.
func (s *Store) resumeWriting(journalDamage error) error {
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
	// Even on a full disk, the caller can then create a small file or a socket.
	if !s.space.fits(s.dir.Path, reserveStep/4) {
		s.space.spendReserve(0)
	}
	s.measureMetadata()

	if s.repairing.Load() {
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
	return errors.Join(s.dir.Remove(creatingName), s.journal.RemoveObsolete(), s.eachUnlistedSegment(s.segments.Remove))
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
