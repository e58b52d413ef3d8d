package index

import (
	"iter"
	"maps"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// HintPrefix starts the keys of hints: entries with random keys, which are only
// looked up one by one, and whose loss or staleness does no harm. They lie in
// badger as they are, behind its bloom filters, and Range must not cover them.
const HintPrefix = string(rune(hintSpace))

const firstKeyAfterHints = string(rune(hintSpace + 1))

const maxHint, hintsPerBatch = 96, 4096

// View is the index at one moment. It is safe for concurrent use.
type View struct {
	ix             *Index
	active, frozen *overlay
	stamp          uint64
	tree           tree
}

// View returns the index as it is now. The caller must release it.
func (ix *Index) View() View {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	return ix.view()
}

func (ix *Index) view() View {
	ix.readers[ix.tree.version]++
	ix.views++
	return View{ix: ix, active: ix.active, frozen: ix.frozen, stamp: ix.stamp, tree: ix.tree}
}

// Release lets the index drop what only this view could see. It reports
// whether the index awaits Heal.
func (v *View) Release() (damaged bool) {
	ix := v.ix
	ix.mu.Lock()
	ix.readers[v.tree.version]--
	ix.views--
	damaged = ix.damage != nil
	ix.mu.Unlock()
	// If a writer is at work, a later view sees to it.
	if ix.outlived.Load() && ix.writing.TryLock() {
		defer ix.writing.Unlock()
		ix.dropOutlived(ix.oldestInUse())
	}
	return damaged
}

// Get returns the value of key, which must not be changed, or nil.
func (v *View) Get(key string) ([]byte, error) {
	if value, ok := v.GetRecent(key); ok {
		return value, nil
	}
	if key[0] == hintSpace {
		return v.ix.table.get([]byte(key), v.tree.version)
	}
	value, err := v.ix.lookUp(v.tree, key)
	if err != nil {
		if ix, healed, ok := v.ix.healed(v.tree); ok {
			return ix.lookUp(healed, key)
		}
	}
	return value, err
}

func (ix *Index) lookUp(t tree, key string) ([]byte, error) {
	for ref := t.root; ref.exists(); {
		p, err := ix.page(t.version, ref)
		if err != nil {
			return nil, err
		}
		at := p.seek(key)
		if p.level > 0 {
			ref = p.child(at)
			continue
		}
		if at < len(p.slots) && p.key(at) == key {
			return p.value(at), nil
		}
		break
	}
	return nil, nil
}

// GetRecent is Get for the changes that have not reached badger.
func (v *View) GetRecent(key string) (value []byte, changed bool) {
	if value, changed = v.active.get(key, v.stamp); changed {
		return value, changed
	}
	return v.frozen.get(key, v.stamp)
}

// FlushedHints yields the hints in badger that start with prefix, in key order.
func (v *View) FlushedHints(prefix string) iter.Seq2[entry.Entry, error] {
	return func(yield func(entry.Entry, error) bool) {
		// In batches, since the caller may flush, and that may have to reopen badger.
		for from := []byte(prefix); from != nil; {
			var hints []entry.Entry
			start := from
			from = nil
			err := v.ix.table.each([]byte(prefix), start, v.tree.version, func(key, value []byte) bool {
				if len(hints) == hintsPerBatch {
					from = key
				} else if len(key)+len(value) <= maxHint { // nothing vouches for a hint
					hints = append(hints, entry.Entry{Key: string(key), Value: value})
				}
				return from == nil
			})
			if err != nil {
				v.ix.noteDamage(v.tree.version, err)
				yield(entry.Entry{}, err)
				return
			}
			for _, hint := range hints {
				if !yield(hint, nil) {
					return
				}
			}
		}
	}
}

// hints yields all the hints, in key order.
func (v *View) hints() iter.Seq2[entry.Entry, error] {
	return func(yield func(entry.Entry, error) bool) {
		recent := v.recentHints()
		// passRecent yields the recent ones up to a key, and reports whether that is among them.
		passRecent := func(key string) (found, more bool) {
			for more = true; more && len(recent) > 0 && recent[0].Key <= key; recent = recent[1:] {
				found = recent[0].Key == key
				more = recent[0].Value == nil || yield(recent[0], nil)
			}
			return found, more
		}
		for hint, err := range v.FlushedHints(HintPrefix) {
			if replaced, more := passRecent(hint.Key); !more || !replaced && !yield(hint, err) || err != nil {
				return
			}
		}
		passRecent(firstKeyAfterHints)
	}
}

func (v *View) recentHints() []entry.Entry {
	values := map[string][]byte{}
	v.frozen.copyHints(values, v.stamp)
	v.active.copyHints(values, v.stamp)
	hints := make([]entry.Entry, 0, len(values))
	for _, key := range slices.Sorted(maps.Keys(values)) {
		hints = append(hints, entry.Entry{Key: key, Value: values[key]})
	}
	return hints
}

// All yields every entry, hints included, in key order.
func (v *View) All() iter.Seq2[entry.Entry, error] {
	return func(yield func(entry.Entry, error) bool) {
		for hint, err := range v.hints() {
			if !yield(hint, err) || err != nil {
				return
			}
		}
		c := v.Range(firstKeyAfterHints, "")
		for c.Next() {
			if !yield(entry.Entry{Key: c.Key(), Value: c.Value()}, nil) {
				return
			}
		}
		if c.Err() != nil {
			yield(entry.Entry{}, c.Err())
		}
	}
}

// Tx is a view with changes that nobody else sees before Commit.
// There may be one at a time.
type Tx struct {
	View
	alone   bool // no view is older
	changes []entry.Entry
	cost    int
}

// Begin starts a transaction. The caller must call Undo, and then Release.
func (ix *Index) Begin() Tx {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	tx := Tx{alone: ix.views == 0, changes: ix.scratch[:0]}
	tx.View = ix.view()
	tx.stamp++
	return tx
}

// Set gives key a value, which the index keeps; nil deletes the key.
func (tx *Tx) Set(key string, value []byte) {
	tx.cost += tx.active.set(key, value, tx.stamp, tx.alone)
	tx.changes = append(tx.changes, entry.Entry{Key: key, Value: value})
}

// Changed reports whether anything has been set.
func (tx *Tx) Changed() bool { return len(tx.changes) > 0 }

// Size returns about the most that the changes take in the journal.
func (tx *Tx) Size() (size int) {
	for _, change := range tx.changes {
		size += change.Size()
	}
	return size
}

// Commit shows the changes to later views, and returns them, until the next Begin.
func (tx *Tx) Commit() []entry.Entry {
	ix := tx.ix
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.stamp, ix.scratch, tx.changes = tx.stamp, tx.changes, nil
	ix.activeBytes += tx.cost
	return ix.scratch
}

// Undo takes back the changes unless they were committed.
func (tx *Tx) Undo() {
	for _, change := range tx.changes {
		tx.active.undo(change.Key, tx.stamp)
	}
}
