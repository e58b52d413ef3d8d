package index

import (
	"iter"

	"github.com/tidwall/btree"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// overlay holds the changes that the tree lacks; a nil value is a deletion. It
// is copied on write, so one that readers can see never changes.
type overlay = btree.Map[string, []byte]

func newOverlay() *overlay { return btree.NewMap[string, []byte](6) }

// HintPrefix starts the keys of hints: entries with random keys, which are only
// looked up one by one, and whose loss or staleness does no harm. They lie in
// badger as they are, behind its bloom filters, and Range must not cover them.
const HintPrefix = string(rune(hintSpace))

// View is the index at one moment. It is safe for concurrent use.
type View struct {
	ix             *Index
	active, frozen *overlay
	tree           tree
}

// View returns the index as it is now. The caller must release it.
func (ix *Index) View() View {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.readers[ix.tree.version]++
	return View{ix: ix, active: ix.active, frozen: ix.frozen, tree: ix.tree}
}

// Release lets the index drop what only this view could see. It reports
// whether the index awaits Rebuild.
func (v *View) Release() (damaged bool) {
	v.ix.mu.Lock()
	defer v.ix.mu.Unlock()
	v.ix.readers[v.tree.version]--
	return v.ix.damaged
}

// Get returns the value of key, which must not be changed, or nil.
func (v *View) Get(key string) ([]byte, error) {
	if value, ok := v.GetRecent(key); ok {
		return value, nil
	}
	if key[0] == hintSpace {
		return v.ix.table.get([]byte(key), v.tree.version)
	}
	for ref := v.tree.root; ref.exists(); {
		p, err := v.ix.page(v.tree.version, ref)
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
	if value, changed = v.active.Get(key); changed || v.frozen == nil {
		return value, changed
	}
	return v.frozen.Get(key)
}

// Flushed yields what badger holds, hints included, in key order.
func (v *View) Flushed() iter.Seq2[entry.Entry, error] {
	return func(yield func(entry.Entry, error) bool) {
		more := true
		err := v.ix.table.each([]byte(HintPrefix), v.tree.version, func(key, value []byte) bool {
			more = yield(entry.Entry{Key: string(key), Value: value}, nil)
			return more
		})
		if err == nil {
			c := (&View{ix: v.ix, tree: v.tree}).Range("", "")
			for more && c.Next() {
				more = yield(entry.Entry{Key: c.Key(), Value: c.Value()}, nil)
			}
			err = c.Err()
		}
		if more && err != nil {
			yield(entry.Entry{}, err)
		}
	}
}

// Verify reads all the view's pages from badger and checks them.
func (v *View) Verify() error { return v.ix.verify(v.tree.version, v.tree.root) }

// Tx is a view with changes that nobody else sees before Commit.
// There may be one at a time.
type Tx struct {
	View
	changes []entry.Entry
}

// Begin starts a transaction. The caller must release it.
func (ix *Index) Begin() Tx { return Tx{View: ix.View()} }

// Set gives key a value, which the index keeps; nil deletes the key.
func (tx *Tx) Set(key string, value []byte) {
	if tx.changes == nil {
		tx.active = tx.active.Copy()
		tx.changes = make([]entry.Entry, 0, 8)
	}
	tx.active.Set(key, value)
	tx.changes = append(tx.changes, entry.Entry{Key: key, Value: value})
}

// Commit shows the changes to later views, and returns them.
func (tx *Tx) Commit() []entry.Entry {
	ix := tx.ix
	grown := 0
	for _, change := range tx.changes {
		grown += change.Size()
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.activeBytes += grown + overlayEntryCost*(tx.active.Len()-ix.active.Len())
	ix.active = tx.active
	return tx.changes
}
