package catalog

import (
	"cmp"
	"math"
	"slices"
	"syscall"
	"time"
)

// SnapshotID numbers a snapshot. A later snapshot has a higher number.
type SnapshotID uint64

const (
	// Live stands for the live tree where a snapshot could be named.
	Live SnapshotID = 0

	// An id and an inode number together fit in 63 bits.
	maxSnapshotID SnapshotID = 1<<(63-InoBits) - 1

	keysPerTx, keysPerView = 1024, 128 << 10
)

// Snapshot describes the tree as it was at one moment.
type Snapshot struct {
	ID   SnapshotID
	Name string
	Time time.Time
	Totals
}

func snapshotKey(id SnapshotID) string { return string(snapshotSpace) + encodeNumber(uint64(id)) }

func parseSnapshot(key string, value []byte) (Snapshot, error) {
	f := fields{rest: value}
	s := Snapshot{ID: SnapshotID(numberAt(key, 1)), Time: f.time(), Totals: f.totals()}
	s.Name = string(f.rest)
	return s, f.err()
}

// HasSnapshot reports whether a snapshot exists.
func (t *Tree) HasSnapshot(id SnapshotID) (bool, error) {
	value, err := t.store.Get(snapshotKey(id))
	return value != nil, err
}

// Snapshots lists the snapshots, oldest first.
func (t *Tree) Snapshots() ([]Snapshot, error) { return t.SnapshotsAfter(Live) }

// FirstSnapshotFrom returns the oldest snapshot that ended an epoch or a later one, if it can.
func (t *Tree) FirstSnapshotFrom(epoch SnapshotID) (SnapshotID, bool) {
	c := t.store.Range(snapshotKey(epoch), snapshotKey(Undying))
	found := c.Next()
	return SnapshotID(numberAt(c.Key(), 1)), found
}

// SnapshotsAfter lists the snapshots that are newer than one.
func (t *Tree) SnapshotsAfter(id SnapshotID) ([]Snapshot, error) {
	var all []Snapshot
	c := t.store.Range(snapshotKey(id+1), snapshotKey(Undying))
	for c.Next() {
		s, err := parseSnapshot(c.Key(), c.Value())
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, c.Err()
}

// Seeing returns those of all the snapshots that see a value of the given life span.
func Seeing(all []Snapshot, birth, death SnapshotID) []Snapshot {
	position := func(id SnapshotID) int {
		i, _ := slices.BinarySearchFunc(all, id, func(s Snapshot, id SnapshotID) int { return cmp.Compare(s.ID, id) })
		return i
	}
	first := position(birth)
	return all[first:max(first, position(death))]
}

// CreateSnapshot ends the epoch. The caller sees to it that the name is new.
func (tx *Tx) CreateSnapshot(name string, now time.Time) (Snapshot, error) {
	if tx.State.epoch > maxSnapshotID {
		return Snapshot{}, syscall.ENOSPC
	}
	s := Snapshot{ID: tx.State.epoch, Name: name, Time: now, Totals: tx.State.Totals}
	// The files that wait to be freed are no part of it.
	unfinished, err := tx.Unfinished(0, math.MaxInt)
	for _, ino := range unfinished {
		if n, inodeErr := tx.Inode(ino); inodeErr == nil && n.Links == 0 {
			s.Add(&n, -1)
		}
	}
	if err != nil {
		return s, err
	}
	tx.Store.Put(snapshotKey(s.ID), append(s.append(appendTime(nil, now)), name...))
	tx.State.newestSnapshot = s.ID
	tx.State.epoch++
	return s, nil
}

// DeleteSnapshot removes a snapshot, or returns EBUSY if it is held. A sweep
// then frees what only that snapshot saw.
func (tx *Tx) DeleteSnapshot(id SnapshotID) error {
	if err := tx.refuseHeld(id); err != nil {
		return err
	}
	tx.Store.Delete(snapshotKey(id))
	if tx.State.deleted++; id != tx.State.newestSnapshot {
		return nil
	}
	rest, err := tx.Snapshots()
	tx.State.newestSnapshot = Live
	if len(rest) > 0 {
		tx.State.newestSnapshot = rest[len(rest)-1].ID
	}
	return err
}
