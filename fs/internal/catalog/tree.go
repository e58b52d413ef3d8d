package catalog

import (
	"math"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"github.com/rdcfs/rdcfs/blockstore"
)

// Tree reads the live tree or a snapshot, at one moment.
type Tree struct {
	store    *blockstore.View
	snapshot SnapshotID
}

// NewTree returns the tree of a snapshot that exists, or with Live the live one.
func NewTree(view *blockstore.View, snapshot SnapshotID) *Tree {
	return &Tree{store: view, snapshot: snapshot}
}

// Blocks returns the view that holds the tree's blocks.
func (t *Tree) Blocks() *blockstore.View { return t.store }

// ReadState returns the catalog's state.
func (t *Tree) ReadState() (State, error) {
	value, err := t.store.Get(stateKey)
	if err != nil {
		return State{}, err
	}
	return parseState(value)
}

// Inode returns ESTALE if there is no such inode.
func (t *Tree) Inode(ino Ino) (Inode, error) {
	record, err := t.get(prefix(ino, kindInode))
	if err != nil {
		return Inode{}, err
	} else if record == nil {
		return Inode{}, syscall.ESTALE
	}
	return parseInode(record)
}

// NextIno returns the lowest inode number above after that has any record, or 0.
func (t *Tree) NextIno(after Ino) (Ino, error) {
	r := t.scan(prefix(after+1, kindInode), liveEnd)
	r.next()
	return inoOf(r.key), r.err
}

// A cookie is 54 bits of the name's hash, then 8 that tell equal hashes apart.
// It is a positive file offset, and leaves the lowest numbers to "." and "..".
const cookiesPerHash = 256

func firstCookie(name string) uint64 { return (xxhash.Sum64String(name)>>10 + 1) * cookiesPerHash }

// Entry finds a name in a directory. If it is not there, the error is ENOENT
// and the entry holds the name and the cookie that it would get, if any is free.
func (t *Tree) Entry(dir Ino, name string) (Entry, error) {
	first := firstCookie(name)
	free := first
	r := t.scan(numberedKey(dir, kindEntry, first), numberedKey(dir, kindEntry, first+cookiesPerHash))
	for r.next() {
		e, err := parseEntry(r.key, r.record)
		if err != nil || e.Name == name {
			return e, err
		}
		if e.Cookie == free {
			free++
		}
	}
	if r.err != nil {
		return Entry{}, r.err
	}
	if free == first+cookiesPerHash {
		free = 0
	}
	return Entry{Name: name, Cookie: free}, syscall.ENOENT
}

// Entries visits a directory's entries whose cookies are above after, until visit returns false.
func (t *Tree) Entries(dir Ino, after uint64, visit func(Entry) bool) error {
	r := t.scan(numberedKey(dir, kindEntry, min(after, math.MaxInt64)+1), prefix(dir, kindEntry+1))
	for r.next() {
		if e, err := parseEntry(r.key, r.record); err != nil || !visit(e) {
			return err
		}
	}
	return r.err
}

// IsEmpty reports whether a directory has no entries.
func (t *Tree) IsEmpty(dir Ino) (bool, error) {
	r := t.scan(prefix(dir, kindEntry), prefix(dir, kindEntry+1))
	found := r.next()
	return !found && r.err == nil, r.err
}

// Slot returns what a file holds in block n.
func (t *Tree) Slot(ino Ino, n int64) (Slot, error) {
	record, err := t.get(numberedKey(ino, kindSlot, uint64(n)))
	if record == nil || err != nil {
		return Slot{}, err
	}
	return parseSlot(record)
}

// SlotRun returns the slots of blocks [first, end), holes included.
func (t *Tree) SlotRun(ino Ino, first, end int64) (slots []Slot, err error) {
	if slots = make([]Slot, end-first); len(slots) == 1 {
		slots[0], err = t.Slot(ino, first) // faster than a scan
		return slots, err
	}
	return slots, t.EachSlot(ino, first, end, func(slot PlacedSlot) bool {
		slots[slot.N-first] = slot.Slot
		return true
	})
}

// PlacedSlot is a slot and the number of its block in the file.
type PlacedSlot struct {
	N int64
	Slot
}

// NoEnd is a block number past the end of any file.
const NoEnd = math.MaxInt64

// EachSlot visits the slots in blocks [first, end) that are not holes, until visit returns false.
func (t *Tree) EachSlot(ino Ino, first, end int64, visit func(PlacedSlot) bool) error {
	r := t.scan(numberedKey(ino, kindSlot, uint64(first)), numberedKey(ino, kindSlot, uint64(end)))
	for r.next() {
		slot, err := parseSlot(r.record)
		if err != nil || !visit(PlacedSlot{int64(numberAt(r.key, prefixLength)), slot}) {
			return err
		}
	}
	return r.err
}

// Slots returns the first limit slots in blocks [first, end) that are not holes.
func (t *Tree) Slots(ino Ino, first, end int64, limit int) ([]PlacedSlot, error) {
	var slots []PlacedSlot
	err := t.EachSlot(ino, first, end, func(slot PlacedSlot) bool {
		slots = append(slots, slot)
		return len(slots) < limit
	})
	return slots, err
}

// Xattr returns an extended attribute's value, which must not be changed, or nil.
func (t *Tree) Xattr(ino Ino, name string) ([]byte, error) { return t.get(xattrKey(ino, name)) }

// XattrNames lists a file's extended attributes.
func (t *Tree) XattrNames(ino Ino) ([]string, error) {
	var names []string
	r := t.scan(prefix(ino, kindXattr), prefix(ino, kindXattr+1))
	for r.next() {
		names = append(names, r.key[prefixLength:max(len(r.key)-1, prefixLength)])
	}
	return names, r.err
}

// Unfinished returns up to limit inodes above after that await trimming or deletion.
func (t *Tree) Unfinished(after Ino, limit int) ([]Ino, error) {
	var inos []Ino
	r := t.scan(numberedKey(0, kindUnfinished, uint64(after)+1), prefix(0, kindUnfinished+1))
	for len(inos) < limit && r.next() {
		inos = append(inos, Ino(numberAt(r.key, prefixLength)))
	}
	return inos, r.err
}
