package catalog

import "cmp"

// SlotVersion is a slot of the live tree or of history, with its life span.
type SlotVersion struct {
	Ino Ino
	PlacedSlot
	Birth, Death SnapshotID
}

// Undying is the Death of what is in the live tree.
const Undying = maxSnapshotID + 1

// EachSlotVersion visits every slot in the catalog.
func (t *Tree) EachSlotVersion(visit func(SlotVersion) error) error {
	for _, span := range [][2]string{{liveStart, liveEnd}, {historyStart, historyEnd}} {
		c := t.store.Range(span[0], span[1])
		for c.Next() {
			if !isSlot(c.Key()) {
				continue
			}
			birth, record, birthErr := splitBirth(c.Value())
			slot, err := parseSlot(record)
			if err := cmp.Or(birthErr, err); err != nil {
				return err
			}
			v := SlotVersion{inoOf(c.Key()), PlacedSlot{int64(numberAt(c.Key(), prefixLength)), slot}, birth, Undying}
			if span[0] == historyStart {
				v.Death = deathOf(c.Key())
			}
			if err := visit(v); err != nil {
				return err
			}
		}
		if c.Err() != nil {
			return c.Err()
		}
	}
	return nil
}

// Rehouse gives a slot other blocks for the same bytes and the same stored size,
// in every tree that sees it. It does nothing if the slot has changed since it was visited.
func (tx *Tx) Rehouse(old SlotVersion, slot Slot) error {
	key := numberedKey(old.Ino, kindSlot, uint64(old.N))
	if old.Death != Undying {
		key = historyKey(key, old.Death)
	}
	value, err := tx.store.Get(key)
	if value == nil {
		return err
	}
	birth, record, birthErr := splitBirth(value)
	now, err := parseSlot(record)
	if err := cmp.Or(birthErr, err); err != nil || !now.Equal(&old.Slot) {
		return err
	}
	if err := tx.KeepBlocks(&slot); err != nil {
		return err
	}
	tx.Store.Put(key, slot.append(appendNumbers(nil, uint64(birth))))
	return tx.release(key, record)
}

// IsLiveAlone reports whether a slot was in the live tree when it was visited, and no snapshot sees it.
func (tx *Tx) IsLiveAlone(slot SlotVersion) bool {
	return slot.Death == Undying && slot.Birth > tx.State.newestSnapshot
}

// Replace is Rehouse for such a slot, whose stored size may change.
func (tx *Tx) Replace(old SlotVersion, slot Slot) error {
	now, err := tx.Slot(old.Ino, old.N)
	if err != nil || !now.Equal(&old.Slot) {
		return err
	}
	return tx.EditInode(old.Ino, func(n *Inode) error { return tx.PatchSlot(old.Ino, n, PlacedSlot{old.N, slot}) })
}

// namedUntil returns the epoch from which snapshots see a deleted file without a name.
func (t *Tree) namedUntil(ino Ino) (until SnapshotID, err error) {
	start := historyPrefix(prefix(ino, kindInode))
	c := t.store.Range(start, start+"\xff")
	for c.Next() {
		_, record, birthErr := splitBirth(c.Value())
		n, err := parseInode(record)
		if err := cmp.Or(birthErr, err); err != nil {
			return 0, err
		} else if n.Links > 0 {
			until = deathOf(c.Key())
		}
	}
	return until, c.Err()
}

// Bury has the transaction treat the slots of a file, which has no name and
// will never have one, as gone since it lost its last. The snapshots that were
// taken while it waited to be freed then do not keep its data.
func (tx *Tx) Bury(ino Ino) (err error) {
	if tx.State.HasSnapshots() {
		tx.buried = ino
		tx.buriedAt, err = tx.namedUntil(ino)
	}
	return err
}

// deathFor returns when a live value that is now replaced has died, or Live if no snapshot needs it.
func (tx *Tx) deathFor(key string, birth SnapshotID) (SnapshotID, error) {
	if birth > tx.State.newestSnapshot {
		return Live, nil
	} else if tx.buried == 0 || !isSlot(key) || inoOf(key) != tx.buried {
		return tx.State.epoch, nil
	}
	if c := tx.store.Range(snapshotKey(birth), snapshotKey(tx.buriedAt)); !c.Next() {
		return Live, c.Err()
	}
	return tx.buriedAt, nil
}
