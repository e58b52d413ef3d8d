package blockstore

import (
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// Keys that start with a byte below this are the store's own.
const firstUserKey = " "

// View is the store at one moment. It is safe for concurrent use, and holds up
// neither writers nor other readers.
type View struct {
	store *Store
	index *index.View
}

// View runs read on the store as it is now.
func (s *Store) View(read func(*View) error) error {
	view := s.index.View()
	defer s.release(&view)
	return read(&View{store: s, index: &view})
}

func (s *Store) release(view *index.View) {
	if damaged := view.Release(); damaged {
		signal(s.maintainNow)
	}
}

// Get returns the value of key, which must not be changed, or nil if it has none.
func (v *View) Get(key string) ([]byte, error) {
	if key < firstUserKey {
		return nil, nil
	}
	return v.index.Get(key)
}

// Cursor walks a range of keys in order.
type Cursor struct{ cursor *index.Cursor }

// Range returns a cursor before the first key in [start, end). An empty end is
// no bound. In a transaction, a cursor must not be used after the next change.
func (v *View) Range(start, end string) Cursor {
	return Cursor{v.index.Range(max(start, firstUserKey), end)}
}

// Next moves to the next key, and reports whether there is one.
func (c Cursor) Next() bool { return c.cursor.Next() }

// Key returns the current key.
func (c Cursor) Key() string { return c.cursor.Key() }

// Value returns the current value, which must not be changed.
func (c Cursor) Value() []byte { return c.cursor.Value() }

// Err returns the error that ended the walk, if any.
func (c Cursor) Err() error { return c.cursor.Err() }

// Tx is a transaction. It sees its own changes, but cannot read the blocks that it adds.
type Tx struct {
	View
	index    index.Tx
	counters counters
	usage    map[segment.ID]usage // the differences
	records  []byte               // for the end of the newest segment
	err      error
}

// Update runs change in a transaction, and commits it unless change fails.
// Transactions run one at a time, so they should be short, and a few megabytes
// at most.
func (s *Store) Update(change func(*Tx) error) error {
	if s.backlogged.Load() {
		s.catchUp()
	}
	lockEagerly(&s.writeMu)
	defer s.writeMu.Unlock()
	if err := s.Writable(); err != nil {
		return err
	}
	tx := &Tx{index: s.index.Begin(), counters: s.counters, records: s.staging[:0]}
	tx.View = View{store: s, index: &tx.index.View}
	defer s.release(&tx.index.View)
	defer tx.index.Undo()
	if err := change(tx); err != nil {
		return err
	}
	return tx.commit()
}

// lockEagerly stays awake for as long as most transactions take, which is less
// than it costs to sleep and be woken.
func lockEagerly(mu *sync.Mutex) {
	const patience = 50 * time.Microsecond
	if mu.TryLock() {
		return
	}
	for start := time.Now(); runtime.NumCPU() > 1 && time.Since(start) < patience; {
		if mu.TryLock() {
			return
		}
	}
	mu.Lock()
}

// Put sets a key of up to 512 bytes, whose first byte is 0x20 or above, to a
// value of up to 128 KiB. The store keeps the value, so it must not be changed.
// Past those limits, the transaction fails.
func (tx *Tx) Put(key string, value []byte) {
	if value == nil {
		value = []byte{}
	}
	tx.set(key, value)
}

// Delete removes a key, if it exists.
func (tx *Tx) Delete(key string) { tx.set(key, nil) }

func (tx *Tx) set(key string, value []byte) {
	if key < firstUserKey || len(key) > entry.MaxKey || len(value) > entry.MaxValue {
		tx.err = fmt.Errorf("key %q is reserved or too long, or its value is too long", key)
		return
	}
	tx.index.Set(key, value)
}

func (tx *Tx) account(id segment.ID, difference usage) {
	if tx.usage == nil {
		tx.usage = map[segment.ID]usage{}
	}
	tx.usage[id] = tx.usage[id].plus(difference)
	tx.counters.total = tx.counters.total.plus(difference)
	tx.counters.nextSegment = max(tx.counters.nextSegment, id+1)
}

func (tx *Tx) commit() error {
	s := tx.store
	if tx.err != nil {
		return tx.err
	}
	for id, difference := range tx.usage {
		u, err := readUsage(tx.View.index, id)
		if err != nil {
			return err
		}
		if u = u.plus(difference); u == (usage{}) {
			tx.index.Set(usageKey(id), nil)
		} else {
			tx.index.Set(usageKey(id), encodeNumbers(u.written, u.live))
		}
	}
	if tx.counters != s.counters {
		tx.index.Set(countersKey, tx.counters.encode())
	}
	if len(tx.records) > 0 {
		s.staging = tx.records
		err := s.space.retryWithReserve(tx.reserveToKeep(), func() error { return s.writer.Append(tx.records) })
		if err != nil {
			return s.failOnSync(err)
		}
	}
	if tx.counters.total.garbage() > s.counters.total.garbage() {
		s.noteGarbage(tx.counters.total)
	}
	s.counters = tx.counters
	s.enqueue(tx.index.Commit())
	return nil
}

// reserveToKeep lets new data use a little of the reserve, for writes that were
// admitted before another program filled the disk. Compaction may use nearly all.
func (tx *Tx) reserveToKeep() int64 {
	if tx.counters.nextBlock != tx.store.counters.nextBlock {
		return reserveForCompaction
	}
	return reserveForJournal
}
