package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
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
func (t *Tree) Snapshots() ([]Snapshot, error) {
	var all []Snapshot
	c := t.store.Range(snapshotKey(0), snapshotKey(maxSnapshotID+1))
	for c.Next() {
		s, err := parseSnapshot(c.Key(), c.Value())
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, c.Err()
}

// FindSnapshot returns ENOENT if no snapshot has the name.
func (t *Tree) FindSnapshot(name string) (Snapshot, error) {
	all, err := t.Snapshots()
	if i := slices.IndexFunc(all, func(s Snapshot) bool { return s.Name == name }); i >= 0 {
		return all[i], nil
	}
	return Snapshot{}, cmp.Or(err, error(syscall.ENOENT))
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
	tx.Store.Put(snapshotKey(s.ID), append(s.append(appendTime(nil, now)), name...))
	tx.State.newestSnapshot = s.ID
	tx.State.epoch++
	return s, nil
}

// DeleteSnapshot removes a snapshot. Sweep then frees what it alone held.
func (tx *Tx) DeleteSnapshot(id SnapshotID) error {
	tx.Store.Delete(snapshotKey(id))
	rest, err := tx.Snapshots()
	tx.State.newestSnapshot = Live
	if len(rest) > 0 {
		tx.State.newestSnapshot = rest[len(rest)-1].ID
	}
	tx.State.deleted++
	return err
}

// Sweep deletes the history that no snapshot sees, if one was deleted since
// the last complete sweep. There may be one sweep at a time.
func Sweep(ctx context.Context, store *blockstore.Store) error {
	var state State
	err := store.View(func(view *blockstore.View) (err error) {
		state, err = NewTree(view, Live).ReadState()
		return err
	})
	if err != nil || state.swept == state.deleted {
		return err
	}
	for from := historyStart; from != ""; {
		var unseen []change
		err := store.View(func(view *blockstore.View) (err error) {
			unseen, from, err = NewTree(view, Live).unseenHistory(from)
			return err
		})
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		err = Update(store, func(tx *Tx) error {
			for _, old := range unseen {
				tx.Store.Delete(old.key)
				if err := tx.release(old.key, old.record); err != nil {
					return err
				}
			}
			if from == "" {
				tx.State.swept = state.deleted
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

type change struct {
	key    string
	record []byte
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

// FinishRestore makes the live tree equal to the snapshot that State.Restoring
// names, if any. Nothing else may change the tree meanwhile.
func FinishRestore(store *blockstore.Store) error {
	for from := liveStart; from != ""; {
		err := Update(store, func(tx *Tx) (err error) {
			from, err = tx.restoreSome(from)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (tx *Tx) restoreSome(from string) (next string, err error) {
	id := tx.State.Restoring
	if id == Live {
		return "", nil
	}
	changes, next, err := differences(tx.scan(from, liveEnd), NewTree(tx.store, id).scan(from, liveEnd))
	if err != nil {
		return "", err
	}
	for _, c := range changes {
		block, err := blockOf(c.key, c.record)
		if block != 0 && err == nil {
			// A slot whose block is lost stays as it is, and reads as an error.
			if err = tx.Store.ShareBlock(block); errors.Is(err, fs.ErrNotExist) {
				err = nil
			}
		}
		if err == nil {
			_, err = tx.set(c.key, c.record)
		}
		if err != nil {
			return "", err
		}
	}
	if next != "" {
		return next, nil
	}
	value, err := tx.store.Get(snapshotKey(id))
	if err != nil {
		return "", err
	}
	snapshot, err := parseSnapshot(snapshotKey(id), value)
	tx.State.Totals, tx.State.Restoring = snapshot.Totals, Live
	return "", err
}

// differences returns the next batch of changes that turn have into want, and
// the key to go on from, if any.
func differences(have, want *records) (changes []change, next string, err error) {
	have.next()
	want.next()
	for size, visited := 0, 0; have.err == nil && want.err == nil && (have.key != "" || want.key != ""); visited++ {
		key := want.key
		if key == "" || have.key != "" && have.key < key {
			key = have.key
		}
		if len(changes) == keysPerTx || size > 1<<20 || visited == keysPerView {
			return changes, key, nil
		}
		if key != want.key {
			changes = append(changes, change{key: key})
		} else if key != have.key || !bytes.Equal(have.record, want.record) {
			changes = append(changes, change{key, want.record})
			size += len(want.record)
		}
		if have.key == key {
			have.next()
		}
		if want.key == key {
			want.next()
		}
	}
	return changes, "", cmp.Or(have.err, want.err)
}

// SlotVersion is a slot of the live tree or of history, with its life span.
type SlotVersion struct {
	Ino Ino
	PlacedSlot
	Birth, Death SnapshotID
}

// Undying is the Death of what is in the live tree.
const Undying = maxSnapshotID + 1

// EachSlotVersion visits every slot in the catalog. Each holds one reference to its block.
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
