package catalog

import (
	"cmp"
	"errors"
	"io/fs"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
)

// Tx changes the live tree atomically.
type Tx struct {
	Tree
	Store *blockstore.Tx
	State State

	touched  Ino
	buried   Ino
	buriedAt SnapshotID
}

// Update runs change in a transaction, and commits it unless change fails.
func Update(store *blockstore.Store, change func(*Tx) error) error {
	return store.Update(inTx(change))
}

// Housekeep is Update for work that can wait, as blockstore's is.
func Housekeep(store *blockstore.Store, change func(*Tx) error) error {
	return store.Housekeep(inTx(change))
}

func inTx(change func(*Tx) error) func(*blockstore.Tx) error {
	return func(storeTx *blockstore.Tx) error {
		tx := &Tx{Tree: Tree{store: &storeTx.View}, Store: storeTx}
		before, err := tx.ReadState()
		if err != nil {
			return err
		}
		tx.State = before
		if err := change(tx); err != nil {
			return err
		}
		if tx.State != before {
			storeTx.Put(stateKey, tx.State.append(make([]byte, 0, 32)))
		}
		return nil
	}
}

// NewIno returns an inode number that has never been used.
func (tx *Tx) NewIno() (Ino, error) {
	if tx.State.NextIno >= MaxIno {
		return 0, syscall.ENOSPC
	}
	tx.State.NextIno++
	return tx.State.NextIno - 1, nil
}

// Unfinished reports whether the inode awaits trimming or deletion.
func (n *Inode) Unfinished() bool { return n.Links == 0 || n.Trimming }

// PutInode stores an inode, or with nil deletes it, and keeps the totals and
// the list of unfinished inodes in step.
func (tx *Tx) PutInode(ino Ino, n *Inode) error {
	var record []byte
	if n != nil {
		record = n.append(make([]byte, 0, 80))
		tx.State.Add(n, 1)
	}
	oldRecord, err := tx.set(prefix(ino, kindInode), record)
	if err != nil {
		return err
	}
	wasUnfinished := false
	if oldRecord != nil {
		old, err := parseInode(oldRecord)
		if err != nil {
			return err
		}
		tx.State.Add(&old, -1)
		wasUnfinished = old.Unfinished()
	}
	if unfinished := n != nil && n.Unfinished(); unfinished != wasUnfinished {
		return tx.SetUnfinished(ino, unfinished)
	}
	return nil
}

// EditInode runs edit on an inode and stores the result.
func (tx *Tx) EditInode(ino Ino, edit func(*Inode) error) error {
	n, err := tx.Inode(ino)
	if err == nil {
		err = edit(&n)
	}
	if err != nil {
		return err
	}
	return tx.PutInode(ino, &n)
}

// SetUnfinished lists an inode as unfinished, or strikes it off.
func (tx *Tx) SetUnfinished(ino Ino, unfinished bool) error {
	var record []byte
	if unfinished {
		record = []byte{}
	}
	_, err := tx.set(numberedKey(0, kindUnfinished, uint64(ino)), record)
	return err
}

// PutEntry stores an entry that came from Entry, with its Ino and Type set.
func (tx *Tx) PutEntry(dir Ino, e Entry) error {
	if e.Cookie == 0 {
		return syscall.ENOSPC
	}
	_, err := tx.set(numberedKey(dir, kindEntry, e.Cookie), e.append(make([]byte, 0, 64)))
	return err
}

// DeleteEntry removes an entry from a directory.
func (tx *Tx) DeleteEntry(dir Ino, e Entry) error {
	_, err := tx.set(numberedKey(dir, kindEntry, e.Cookie), nil)
	return err
}

// PutSlot sets a block of a file, takes over the caller's references to the
// slot's blocks, and updates n.Stored. The caller then stores n.
func (tx *Tx) PutSlot(ino Ino, n *Inode, slot PlacedSlot) error {
	var record []byte
	if !slot.IsHole() {
		record = slot.append(make([]byte, 0, 16+16*len(slot.Pieces)))
	}
	oldRecord, err := tx.set(numberedKey(ino, kindSlot, uint64(slot.N)), record)
	n.Stored += slot.Stored()
	if oldRecord == nil || err != nil {
		return err
	}
	old, err := parseSlot(oldRecord)
	n.Stored -= old.Stored()
	return err
}

// PatchSlot is KeepBlocks and PutSlot for a slot that has much in common with the old
// one. The references that both hold just pass on, which spares looking their blocks up.
func (tx *Tx) PatchSlot(ino Ino, n *Inode, slot PlacedSlot) error {
	key := numberedKey(ino, kindSlot, uint64(slot.N))
	value, err := tx.store.Get(key)
	if err != nil {
		return err
	}
	if value != nil {
		birth, record, birthErr := splitBirth(value)
		old, err := parseSlot(record)
		if err := cmp.Or(birthErr, err); err != nil {
			return err
		}
		if birth > tx.State.newestSnapshot && !slot.IsHole() {
			n.Stored += slot.Stored() - old.Stored()
			tx.put(key, slot.append(make([]byte, 0, 16+16*len(slot.Pieces))))
			return tx.exchangeBlocks(&old, &slot.Slot)
		}
	}
	if err := tx.KeepBlocks(&slot.Slot); err != nil {
		return err
	}
	return tx.PutSlot(ino, n, slot)
}

func (tx *Tx) exchangeBlocks(old, slot *Slot) error {
	for block := range slot.Blocks() {
		if !old.names(block.ID) {
			if err := tx.KeepBlocks(&Slot{Block: block}); err != nil {
				return err
			}
		}
	}
	for block := range old.Blocks() {
		if !slot.names(block.ID) {
			if err := tx.Store.ReleaseBlock(block.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

// KeepBlocks takes the references for a slot whose blocks the tree has already.
// A block that is lost stays named, and reads as an error.
func (tx *Tx) KeepBlocks(slot *Slot) error {
	for block := range slot.Blocks() {
		if err := tx.Store.ShareBlock(block.ID); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// SlotsPerTx bounds the work of a transaction on a large range of a file.
const SlotsPerTx = 1024

// ClearSlots makes holes of up to SlotsPerTx slots in blocks [first, end), as
// PutSlot does, and returns the block to go on from: end when it is done.
func (tx *Tx) ClearSlots(ino Ino, n *Inode, first, end int64) (int64, error) {
	slots, err := tx.Slots(ino, first, end, SlotsPerTx)
	for i := 0; i < len(slots) && err == nil; i++ {
		err = tx.PutSlot(ino, n, PlacedSlot{N: slots[i].N})
	}
	if len(slots) == SlotsPerTx {
		return slots[len(slots)-1].N + 1, err
	}
	return end, err
}

// PutXattr sets an extended attribute, or with a nil value removes it.
func (tx *Tx) PutXattr(ino Ino, name string, value []byte) error {
	_, err := tx.set(xattrKey(ino, name), value)
	return err
}
