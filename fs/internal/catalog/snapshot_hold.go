package catalog

import "syscall"

func holdKey(id SnapshotID) string { return string(holdSpace) + encodeNumber(uint64(id)) }

// HeldSnapshots returns the snapshots that may not be deleted.
func (t *Tree) HeldSnapshots() (map[SnapshotID]bool, error) {
	held := map[SnapshotID]bool{}
	c := t.store.Range(holdKey(Live), holdKey(Undying))
	for c.Next() {
		held[SnapshotID(numberAt(c.Key(), 1))] = true
	}
	return held, c.Err()
}

// SetHeld holds a snapshot that exists, or releases it.
func (tx *Tx) SetHeld(id SnapshotID, held bool) {
	if held {
		tx.Store.Put(holdKey(id), []byte{})
	} else {
		tx.Store.Delete(holdKey(id))
	}
}

func (t *Tree) refuseHeld(id SnapshotID) error {
	value, err := t.store.Get(holdKey(id))
	if value != nil {
		return syscall.EBUSY
	}
	return err
}
