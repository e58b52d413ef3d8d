package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
)

type change struct {
	key    string
	record []byte
}

// FinishRestore makes the live tree equal to the snapshot that State.Restoring
// names, if any, and reports the inodes that it has been through. Nothing else
// may change the tree meanwhile. If it is stopped, another call goes on.
func FinishRestore(ctx context.Context, store *blockstore.Store, progress func(inodes int64)) error {
	// One view serves for all of it, so each key is looked at once.
	return store.View(func(view *blockstore.View) error {
		live := NewTree(view, Live)
		state, err := live.ReadState()
		if err != nil || state.Restoring == Live {
			return err
		}
		r := newRestore(view, state.Restoring)
		for !r.done() {
			changes, err := r.differences()
			if err := cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			if err := restoreSome(store, changes); err != nil {
				return err
			}
			progress(r.inodes)
		}
		return Update(store, func(tx *Tx) error {
			tx.State.Totals, tx.State.Restoring = r.totals, Live
			return cmp.Or(r.have.err, r.want.err)
		})
	})
}

// restoreSome frees nothing, so on a full disk it leaves the reserve alone.
func restoreSome(store *blockstore.Store, changes []change) error {
	apply := func(tx *Tx) error { return tx.restore(changes) }
	if err := Housekeep(store, apply); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	if err := store.Reclaim(); err != nil {
		return err
	}
	return Housekeep(store, apply)
}

// RestoreCost returns about the most that a restore adds to the index, and to the journal.
func RestoreCost(ctx context.Context, view *blockstore.View, target SnapshotID) (size int64, err error) {
	for r := newRestore(view, target); !r.done(); {
		if _, err := r.differences(); err != nil {
			return 0, err
		} else if err := ctx.Err(); err != nil {
			return 0, err
		}
		size = r.cost
	}
	return size, nil
}

type restore struct {
	have, want *records
	totals     Totals // of want, so far
	inodes     int64  // of either
	cost       int64  // of the differences so far: each puts a record into history, or the tree, or both
}

func newRestore(view *blockstore.View, target SnapshotID) *restore {
	r := &restore{have: NewTree(view, Live).scan(liveStart, liveEnd), want: NewTree(view, target).scan(liveStart, liveEnd)}
	r.have.next()
	r.want.next()
	return r
}

func (r *restore) done() bool { return r.have.key == "" && r.want.key == "" }

// differences returns the next batch of changes that turn have into want.
func (r *restore) differences() (changes []change, err error) {
	have, want := r.have, r.want
	for size, visited := 0, 0; !r.done() && len(changes) < keysPerTx && size < 1<<20 && visited < keysPerView; visited++ {
		key := want.key
		if key == "" || have.key != "" && have.key < key {
			key = have.key
		}
		if key != want.key {
			changes = append(changes, change{key: key})
			r.cost += int64(len(key) + len(have.record))
		} else if key != have.key || !bytes.Equal(have.record, want.record) {
			changes = append(changes, change{key, want.record})
			size += len(want.record)
			r.cost += int64(len(key) + len(have.record) + len(want.record))
		}
		if isInode(key) {
			r.inodes++
		}
		if isInode(key) && key == want.key {
			n, parseErr := parseInode(want.record)
			r.totals.Add(&n, 1)
			err = cmp.Or(err, parseErr)
		}
		if have.key == key {
			have.next()
		}
		if want.key == key {
			want.next()
		}
		// A walk that has failed must not pass for one that has ended.
		if err = cmp.Or(err, have.err, want.err); err != nil {
			return nil, err
		}
	}
	return changes, nil
}

func (tx *Tx) restore(changes []change) error {
	for _, c := range changes {
		slot, err := slotIn(c.key, c.record)
		if err == nil {
			err = tx.KeepBlocks(&slot)
		}
		if err == nil {
			_, err = tx.set(c.key, c.record)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
