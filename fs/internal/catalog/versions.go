package catalog

import (
	"bytes"

	"github.com/rdcfs/rdcfs/blockstore"
)

// splitBirth separates an L or H value into its epoch and the record.
func splitBirth(value []byte) (SnapshotID, []byte, error) {
	f := fields{rest: value}
	birth := SnapshotID(f.uint())
	return birth, f.rest, f.err()
}

// get returns the record that the tree has under a live key, or nil.
func (t *Tree) get(key string) ([]byte, error) {
	value, err := t.store.Get(key)
	if err != nil {
		return nil, err
	}
	if value != nil {
		if birth, record, err := splitBirth(value); err != nil || t.sees(birth) {
			return record, err
		}
	}
	if t.snapshot == Live {
		return nil, nil
	}
	c := t.store.Range(historyKey(key, t.snapshot+1), historyPrefix(key)+"\xff")
	if !c.Next() {
		return nil, c.Err()
	}
	if birth, record, err := splitBirth(c.Value()); err != nil || t.sees(birth) {
		return record, err
	}
	return nil, nil
}

func (t *Tree) sees(birth SnapshotID) bool { return t.snapshot == Live || birth <= t.snapshot }

// source is the part of L or of H that a tree sees.
type source struct {
	cursor  blockstore.Cursor
	history bool
	key     string // as a live key; empty at the end
	record  []byte
}

func (s *source) advance(t *Tree) error {
	for s.cursor.Next() {
		birth, record, err := splitBirth(s.cursor.Value())
		if err != nil {
			return err
		}
		if !t.sees(birth) || s.history && deathOf(s.cursor.Key()) <= t.snapshot {
			continue
		}
		if s.key, s.record = s.cursor.Key(), record; s.history {
			s.key = liveKeyOf(s.key)
		}
		return nil
	}
	s.key = ""
	return s.cursor.Err()
}

// records walks a range of a tree's live keys.
type records struct {
	tree          *Tree
	live, history source
	key           string
	record        []byte
	err           error
}

func (t *Tree) scan(start, end string) *records {
	r := &records{tree: t, live: source{cursor: t.store.Range(start, end)}}
	r.err = r.live.advance(t)
	if t.snapshot != Live && r.err == nil {
		r.history = source{cursor: t.store.Range(historyPrefix(start), historyPrefix(end)), history: true}
		r.err = r.history.advance(t)
	}
	return r
}

func (r *records) next() bool {
	first := &r.live
	if r.history.key != "" && (r.live.key == "" || r.history.key < r.live.key) {
		first = &r.history
	}
	if r.key, r.record = first.key, first.record; r.err != nil || r.key == "" {
		r.key = ""
		return false
	}
	r.err = first.advance(r.tree)
	return true
}

// set gives a live key a record, or with nil deletes it, and returns the record
// that it had. That moves to history if a snapshot sees it. Otherwise it is
// gone, and with it a slot's references to its blocks.
//
// A new slot comes with references of its own, which set takes over.
func (tx *Tx) set(key string, record []byte) (old []byte, err error) {
	value, err := tx.store.Get(key)
	if err != nil {
		return nil, err
	}
	if value != nil {
		var birth SnapshotID
		if birth, old, err = splitBirth(value); err != nil {
			return nil, err
		}
		if record != nil && equivalent(key, old, record) {
			return old, tx.release(key, old)
		}
		death, err := tx.deathFor(key, birth)
		if err == nil && death != Live {
			tx.Store.Put(historyKey(key, death), value)
		} else if err == nil {
			err = tx.release(key, old)
		}
		if err != nil {
			return nil, err
		}
	} else if record != nil && !isInode(key) {
		if err := tx.touch(inoOf(key)); err != nil {
			return nil, err
		}
	}
	if record != nil {
		tx.put(key, record)
	} else if value != nil {
		tx.Store.Delete(key)
	}
	return old, nil
}

func (tx *Tx) put(key string, record []byte) {
	tx.Store.Put(key, append(appendNumbers(make([]byte, 0, 3+len(record)), uint64(tx.State.epoch)), record...))
}

// touch moves a copy of an inode to history if a snapshot sees it. A key that is
// new leaves none of its own, and Touched must find every file that has changed.
func (tx *Tx) touch(ino Ino) error {
	if ino == tx.touched || !tx.State.HasSnapshots() {
		return nil
	}
	key := prefix(ino, kindInode)
	value, err := tx.store.Get(key)
	if tx.touched = ino; value == nil {
		return err
	}
	birth, record, err := splitBirth(value)
	if err == nil && birth <= tx.State.newestSnapshot {
		tx.Store.Put(historyKey(key, tx.State.epoch), value)
		tx.put(key, record)
	}
	return err
}

func equivalent(key string, a, b []byte) bool {
	if !isSlot(key) {
		return bytes.Equal(a, b)
	}
	first, firstErr := parseSlot(a)
	second, secondErr := parseSlot(b)
	return first.Equal(&second) && firstErr == nil && secondErr == nil
}

// slotIn returns a hole for a record that is no slot's.
func slotIn(key string, record []byte) (Slot, error) {
	if !isSlot(key) || record == nil {
		return Slot{}, nil
	}
	return parseSlot(record)
}

func (tx *Tx) release(key string, record []byte) error {
	slot, err := slotIn(key, record)
	if err != nil {
		return err
	}
	for block := range slot.Blocks() {
		if err := tx.Store.ReleaseBlock(block.ID); err != nil {
			return err
		}
	}
	return nil
}
