package catalog

import (
	"cmp"
	"syscall"
)

// Spare names a slot that awaits removal: in history that no snapshot sees, past
// the end of a file, or in one that has neither a name nor a holder.
type Spare struct {
	Ino   Ino
	N     int64
	Death SnapshotID
}

// firstSpare returns the block from which a file's slots are spare, or NoEnd.
func (n *Inode) firstSpare(held bool) int64 {
	if n.Links == 0 && !held {
		return 0
	} else if n.Trimming {
		return BlockCount(n.Size)
	}
	return NoEnd
}

// EachDiscarded visits the live files that may have spare slots, with the first of those.
func (t *Tree) EachDiscarded(isHeld func(Ino) bool, visit func(ino Ino, first int64) error) error {
	r := t.scan(prefix(0, kindUnfinished), prefix(0, kindUnfinished+1))
	for r.next() {
		ino := Ino(numberAt(r.key, prefixLength))
		n, err := t.Inode(ino)
		if first := n.firstSpare(isHeld(ino)); err == nil && first != NoEnd {
			err = visit(ino, first)
		}
		if err != nil && err != syscall.ESTALE { //nolint:errorlint // a wrapped one is the disk's
			return err
		}
	}
	return r.err
}

// EachSpare visits all the spare slots. It calls pause now and then, and ends with any error of that.
func (t *Tree) EachSpare(isHeld func(Ino) bool, pause func() error, visit func(Spare, *Slot)) error {
	err := t.EachDiscarded(isHeld, func(ino Ino, first int64) (paused error) {
		err := t.EachSlot(ino, first, NoEnd, func(slot PlacedSlot) bool {
			if visit(Spare{ino, slot.N, Undying}, &slot.Slot); slot.N%SlotsPerTx == 0 {
				paused = pause()
			}
			return paused == nil
		})
		return cmp.Or(err, paused)
	})
	for from := historyStart; from != "" && err == nil; {
		var unseen []change
		unseen, from, err = t.unseenHistory(from)
		for _, old := range unseen {
			slot, err := slotIn(old.key, old.record)
			if err != nil {
				return err
			}
			visit(Spare{inoOf(old.key), int64(numberAt(old.key, prefixLength)), deathOf(old.key)}, &slot)
		}
		if err == nil {
			err = pause()
		}
	}
	return err
}

// RemoveSpares removes slots of one file, as far as they are still there and spare.
func (tx *Tx) RemoveSpares(ino Ino, held bool, spares []Spare) error {
	var live []int64
	for _, s := range spares {
		if s.Death == Undying {
			live = append(live, s.N)
		} else if err := tx.removeUnseen(historyKey(numberedKey(ino, kindSlot, uint64(s.N)), s.Death)); err != nil {
			return err
		}
	}
	n, err := tx.Inode(ino)
	first := n.firstSpare(held)
	if len(live) == 0 || err == syscall.ESTALE || err == nil && first == NoEnd { //nolint:errorlint // as above
		return nil
	}
	if err == nil && n.Links == 0 && !held {
		n.Size, n.Trimming, err = 0, true, tx.Bury(ino)
	}
	for i := 0; i < len(live) && err == nil; i++ {
		if live[i] >= first {
			err = tx.PutSlot(ino, &n, PlacedSlot{N: live[i]})
		}
	}
	if err != nil {
		return err
	}
	return tx.PutInode(ino, &n)
}

func (tx *Tx) removeUnseen(key string) error {
	value, err := tx.store.Get(key)
	if value == nil {
		return err
	}
	birth, record, err := splitBirth(value)
	seeing := tx.store.Range(snapshotKey(birth), snapshotKey(deathOf(key)))
	if seen := seeing.Next(); seen || err != nil || seeing.Err() != nil {
		return cmp.Or(err, seeing.Err())
	}
	tx.Store.Delete(key)
	return tx.release(key, record)
}
