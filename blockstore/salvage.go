package blockstore

import (
	"errors"
	"os"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// idsOfLostChanges is more than a lost part of the journal can have used.
const idsOfLostChanges = 1 << 40

// makeAside makes a directory for what repair must not destroy and cannot use.
func (s *Store) makeAside() (disk.Dir, error) {
	aside := s.dir.Sub("damaged-" + time.Now().UTC().Format("20060102T150405.000000000"))
	return aside, aside.Make()
}

// startOverFromLeftovers makes what could be read the store's state. The damaged
// journal and the segments that nothing names any more are kept aside.
func (s *Store) startOverFromLeftovers() error {
	aside, asideErr := s.makeAside()
	names, err := s.journalDir().Names()
	if err := errors.Join(err, asideErr); err != nil {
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

// NeedsRepair reports whether the store has lost transactions, and awaits Repaired.
func (s *Store) NeedsRepair() bool { return s.repairing.Load() }

// Repaired records that the caller has made its keys and the blocks' counts
// agree again, after a store that had lost transactions was opened for repair.
func (s *Store) Repaired() error {
	if err := s.Sync(); err != nil || !s.repairing.Swap(false) {
		return err
	}
	return errors.Join(s.dir.Remove(repairingName), s.dir.Sync())
}
