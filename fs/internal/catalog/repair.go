package catalog

import "cmp"

// Epochs is the part of the state that the snapshots and the values' life spans imply.
type Epochs struct{ current, newestSnapshot SnapshotID }

// CheckEpochs returns what the state should say, and whether it does.
func (t *Tree) CheckEpochs() (want Epochs, sound bool, err error) {
	state, stateErr := t.ReadState()
	snapshots, err := t.Snapshots()
	if err := cmp.Or(stateErr, err); err != nil {
		return want, false, err
	}
	if len(snapshots) > 0 {
		want.newestSnapshot = snapshots[len(snapshots)-1].ID
	}
	want.current = max(state.epoch, want.newestSnapshot+1)
	c := t.store.Range(historyStart, liveEnd)
	for c.Next() {
		latest, _, err := splitBirth(c.Value())
		if err != nil {
			return want, false, err
		} else if c.Key()[0] == historySpace {
			latest = deathOf(c.Key())
		}
		want.current = max(want.current, latest)
	}
	return want, want == Epochs{state.epoch, state.newestSnapshot}, c.Err()
}

// SetEpochs corrects the state, and asks for a sweep.
func (tx *Tx) SetEpochs(e Epochs) {
	tx.State.epoch, tx.State.newestSnapshot = e.current, e.newestSnapshot
	tx.State.deleted++
}

// MarkLost makes a hole in a file read as an error, in the live tree or in one snapshot alone.
func (tx *Tx) MarkLost(tree SnapshotID, ino Ino, block int64, pages Pages) error {
	key, slot := numberedKey(ino, kindSlot, uint64(block)), Slot{Lost: pages}
	if tree == Live {
		_, err := tx.set(key, slot.append(nil))
		return err
	}
	tx.Store.Put(historyKey(key, tree+1), slot.append(appendNumbers(nil, uint64(tree))))
	return nil
}
