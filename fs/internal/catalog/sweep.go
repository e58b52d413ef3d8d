package catalog

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
)

// sweepKey holds how far a sweep has come: the count of deleted snapshots that it
// is for, and the key to go on from.
const sweepKey = "W"

// Sweeper deletes the history that no snapshot sees. It needs one caller at a time.
type Sweeper struct {
	// On a full disk, a sweep passes over the batches that would free nothing. It
	// then goes on from here, and the stored place stays before the first of those.
	ahead sweepPlace
}

type sweepPlace struct {
	deleted uint64
	from    string // empty at the end
}

// ErrSweepWaits says that the rest of a sweep frees nothing, and needs more room than there is.
var ErrSweepWaits = errors.Join(errors.New("a sweep waits for room"), syscall.ENOSPC)

func (t *Tree) sweepPlace() (place sweepPlace, due bool, err error) {
	state, stateErr := t.ReadState()
	value, err := t.store.Get(sweepKey)
	if err := cmp.Or(stateErr, err); err != nil || value == nil {
		return sweepPlace{state.deleted, historyStart}, err == nil && state.swept != state.deleted, err
	}
	f := fields{rest: value}
	place.deleted = f.uint()
	place.from = max(string(f.rest), historyStart)
	return place, true, f.err()
}

// Step sweeps one batch, and reports whether there is more to do.
func (s *Sweeper) Step(store *blockstore.Store) (more bool, err error) {
	var place sweepPlace
	var deleted uint64
	err = store.View(func(view *blockstore.View) (err error) {
		tree := NewTree(view, Live)
		state, stateErr := tree.ReadState()
		place, more, err = tree.sweepPlace()
		deleted = state.deleted
		return cmp.Or(stateErr, err)
	})
	if err != nil || !more {
		return false, err
	}
	next, err := sweepBatch(store, place, true)
	if !errors.Is(err, syscall.ENOSPC) {
		s.ahead = sweepPlace{}
		return err == nil, err
	}
	if s.ahead.deleted != deleted {
		if s.ahead = (sweepPlace{deleted, next}); place.deleted != deleted {
			s.ahead.from = historyStart // what lies behind the stored place may be unseen by now too
		}
	}
	for s.ahead.from != "" {
		if s.ahead.from, err = sweepBatch(store, s.ahead, false); !errors.Is(err, syscall.ENOSPC) {
			return err == nil, err
		}
	}
	return false, ErrSweepWaits
}

// sweepBatch returns the key that follows the batch, even if there was no room to delete it.
func sweepBatch(store *blockstore.Store, place sweepPlace, record bool) (next string, err error) {
	var unseen []change
	err = store.View(func(view *blockstore.View) (err error) {
		unseen, next, err = NewTree(view, Live).unseenHistory(place.from)
		return err
	})
	if err != nil {
		return place.from, err
	}
	return next, Housekeep(store, func(tx *Tx) error {
		for _, old := range unseen {
			tx.Store.Delete(old.key)
			if err := tx.release(old.key, old.record); err != nil {
				return err
			}
		}
		if record && next == "" {
			tx.State.swept = place.deleted
			tx.Store.Delete(sweepKey)
		} else if record {
			tx.Store.Put(sweepKey, append(appendNumbers(nil, place.deleted), next...))
		}
		return nil
	})
}

// unseenHistory returns the next batch to sweep, and the key to go on from, if any.
func (t *Tree) unseenHistory(from string) (unseen []change, next string, err error) {
	snapshots, err := t.Snapshots()
	if err != nil {
		return nil, "", err
	}
	c := t.store.Range(from, historyEnd)
	for visited := 0; c.Next(); visited++ {
		if len(unseen) == keysPerTx || visited == keysPerView {
			return unseen, c.Key(), nil
		}
		birth, record, err := splitBirth(c.Value())
		if err != nil {
			return nil, "", err
		}
		if len(Seeing(snapshots, birth, deathOf(c.Key()))) == 0 {
			unseen = append(unseen, change{c.Key(), record})
		}
	}
	return unseen, "", c.Err()
}
