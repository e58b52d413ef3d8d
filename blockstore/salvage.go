package blockstore

import (
	"errors"
	"io"
	"io/fs"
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
func (r *recovery) startOverFromLeftovers() error {
	s := r.Store
	aside, asideErr := s.makeAside()
	names, err := s.journalDir().Names()
	if err := errors.Join(err, asideErr); err != nil {
		return err
	}
	for _, name := range names {
		if err := keepCopy(s.journalDir().Join(name), aside.Join(name)); err != nil {
			return err
		}
	}
	if err := s.journal.Resume(r.last); err != nil {
		return err
	}
	// A surviving key may name a block whose record is lost. Its id must never
	// come to mean other bytes.
	err = s.Update(func(tx *Tx) error {
		tx.counters.nextBlock += idsOfLostChanges
		return tx.forgetCuts() // a remote may have what is lost here, and must keep it
	})
	if err != nil {
		return err
	}
	s.link.disown()
	if _, err := s.checkSegmentUsage(true); err != nil {
		return err
	}
	stock, err := r.takeStock()
	if err == nil {
		err = s.moveAside(aside, stock.unlisted)
	}
	if err != nil {
		return err
	}
	// The checkpoint deletes the journal that has been put aside.
	if err := aside.Sync(); err != nil {
		return err
	}
	return s.checkpoint()
}

// keepCopy links a file, or copies it on a filesystem without links.
func keepCopy(from, to string) error {
	if os.Link(from, to) == nil {
		return nil
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return errors.Join(err, source.Close())
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Sync(), target.Close(), source.Close())
}

func (s *Store) moveAside(aside disk.Dir, ids []segment.ID) error {
	for _, id := range ids {
		for _, name := range []string{id.String(), id.ParityName()} {
			if err := os.Rename(s.segmentDir().Join(name), aside.Join(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return nil
}

// NeedsRepair reports whether the store has lost transactions, and awaits Repaired.
func (s *Store) NeedsRepair() bool { return s.repairing.Load() }

// Repaired records that the caller has made its keys and the blocks' counts
// agree again, after a store that had lost transactions was opened for repair.
func (s *Store) Repaired() error {
	if err := s.Sync(); err != nil || !s.repairing.Swap(false) {
		return err
	}
	if err := s.dir.Remove(repairingName); err != nil {
		return err
	}
	return s.dir.Sync()
}
