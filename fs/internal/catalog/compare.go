package catalog

import (
	"bytes"
	"cmp"
	"context"
)

// until returns the last epoch whose changes the tree has.
func (t *Tree) until() SnapshotID { return cmp.Or(t.snapshot, Undying) }

// Touched visits, in order, each inode of the older of two trees that has been
// changed in any way by the time of the other. It reads history alone.
func Touched(ctx context.Context, a, b *Tree, visit func(Ino) error) error {
	older, newer := min(a.until(), b.until()), max(a.until(), b.until())
	const worthASeek = 32
	var last Ino
	c := a.store.Range(historyPrefix(prefix(Root, kindInode)), historyEnd)
	for passed := 0; older != newer && c.Next(); {
		ino := inoOf(c.Key())
		if ino == last {
			if passed++; passed == worthASeek {
				c = a.store.Range(historyPrefix(prefix(ino+1, kindInode)), historyEnd)
			}
			continue
		}
		birth, _, err := splitBirth(c.Value())
		if death := deathOf(c.Key()); err == nil && birth <= older && older < death && death <= newer {
			last, passed, err = ino, 0, visit(ino)
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return c.Err()
}

// File is an inode in a tree. With an Ino of 0 it has no entries, slots or attributes.
type File struct {
	Tree *Tree
	Ino  Ino
}

// pair walks two files' records of one kind side by side, until visit returns false.
// A record is nil where only the other file has that key.
func pair(a, b File, k kind, visit func(key string, a, b []byte) (bool, error)) error {
	left, right := a.Tree.scan(prefix(a.Ino, k), prefix(a.Ino, k+1)), b.Tree.scan(prefix(b.Ino, k), prefix(b.Ino, k+1))
	hasLeft, hasRight := left.next(), right.next()
	// A walk that has failed must not pass for one that has ended.
	for (hasLeft || hasRight) && left.err == nil && right.err == nil {
		takeLeft := hasLeft && (!hasRight || left.key[prefixLength:] <= right.key[prefixLength:])
		takeRight := hasRight && (!hasLeft || right.key[prefixLength:] <= left.key[prefixLength:])
		var key string
		var records [2][]byte
		if takeLeft {
			key, records[0] = left.key, left.record
			hasLeft = left.next()
		}
		if takeRight {
			key, records[1] = right.key, right.record
			hasRight = right.next()
		}
		if more, err := visit(key, records[0], records[1]); err != nil || !more {
			return err
		}
	}
	return cmp.Or(left.err, right.err)
}

// PairEntries visits the entries of two directories by cookie. One that a
// directory lacks is the zero Entry. Two with one cookie may differ in name.
func PairEntries(a, b File, visit func(a, b Entry) error) error {
	return pair(a, b, kindEntry, func(key string, left, right []byte) (_ bool, err error) {
		var first, second Entry
		if left != nil {
			first, err = parseEntry(key, left)
		}
		if right != nil && bytes.Equal(left, right) {
			second = first
		} else if right != nil && err == nil {
			second, err = parseEntry(key, right)
		}
		if err != nil {
			return false, err
		}
		return true, visit(first, second)
	})
}

// UnequalSlots visits the blocks in which two files have different slots, until visit returns false.
func UnequalSlots(a, b File, visit func(n int64, a, b *Slot) (bool, error)) error {
	return pair(a, b, kindSlot, func(key string, left, right []byte) (bool, error) {
		if bytes.Equal(left, right) {
			return true, nil
		}
		first, firstErr := slotIn(key, left)
		second, secondErr := slotIn(key, right)
		if err := cmp.Or(firstErr, secondErr); err != nil || first.Equal(&second) {
			return true, err
		}
		return visit(int64(numberAt(key, prefixLength)), &first, &second)
	})
}

// SameXattrs reports whether two files have the same extended attributes.
func SameXattrs(a, b File) (bool, error) {
	same := true
	err := pair(a, b, kindXattr, func(_ string, left, right []byte) (bool, error) {
		same = left != nil && right != nil && bytes.Equal(left, right)
		return same, nil
	})
	return same, err
}
