package blockstore

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// Keys that start with a byte below this are the store's own.
const firstUserKey = " "

// View is the store at one moment. It is safe for concurrent use, and holds up
// neither writers nor other readers.
type View struct {
	store   *Store
	index   *index.View
	local   bool         // reads fetch nothing from the remote
	givenUp *func() bool // ends a wait for the remote; may be nil. A pointer keeps View comparable
}

// View runs read on the store as it is now.
func (s *Store) View(read func(*View) error) error {
	view := s.index.View()
	defer s.release(&view)
	return read(&View{store: s, index: &view})
}

// Local returns the view with reads that fail at once for a block that only the remote has.
func (v *View) Local() *View { return &View{store: v.store, index: v.index, local: true} }

// Until returns the view with reads that stop waiting for the remote once givenUp
// is true, and then fail with context.Canceled.
func (v *View) Until(givenUp func() bool) *View {
	return &View{store: v.store, index: v.index, local: v.local, givenUp: &givenUp}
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
	segments map[segment.ID]*segmentInfo // those that it changes
	records  []byte                      // for the end of the newest segment
	end      segment.Place               // of that segment, once there are records
	guard    segment.Guard
	bare     []segment.ID // those that are to have no sidecar
	quiet    bool         // a remote need not learn of it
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
	return s.transact(change)
}

// updateQuietly is Update for what concerns only this disk.
func (s *Store) updateQuietly(change func(*Tx) error) error {
	return s.Update(func(tx *Tx) error {
		tx.quiet = true
		return change(tx)
	})
}

// transact needs writeMu. In a read-only store, the change lasts until Close.
func (s *Store) transact(change func(*Tx) error) error {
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

// segment returns the record of a segment, which commit stores.
func (tx *Tx) segment(id segment.ID) *segmentInfo {
	if tx.segments == nil {
		tx.segments = map[segment.ID]*segmentInfo{}
	}
	if tx.segments[id] == nil {
		info, err := readSegmentInfo(tx.View.index, id)
		tx.segments[id], tx.err = &info, cmp.Or(tx.err, err)
		tx.counters.nextSegment = max(tx.counters.nextSegment, id+1)
	}
	return tx.segments[id]
}

func (tx *Tx) account(id segment.ID, difference usage) {
	info := tx.segment(id)
	info.usage = info.plus(difference)
	tx.counters.total = tx.counters.total.plus(difference)
}

// cover records how much of a segment its sidecar covers.
func (tx *Tx) cover(id segment.ID, length int) {
	info := tx.segment(id)
	tx.counters.parity += uint64(parity.Size(length) - parity.Size(info.covered))
	if info.covered = length; length == 0 {
		tx.bare = append(tx.bare, id)
	}
}

// noteOwed keeps room for the parity of what this opening has written, until
// that is made or the segment leaves the disk.
func (tx *Tx) noteOwed() {
	s := tx.store
	for id, info := range tx.segments {
		before, owed := s.owed[id], 0
		if grows := len(tx.records) > 0 && id == tx.end.Segment; grows || before > 0 && !slices.Contains(tx.bare, id) {
			owed = info.parityOwed()
		}
		if s.space.parityOwed.Add(int64(owed - before)); owed == 0 {
			delete(s.owed, id)
		} else if s.owed == nil {
			s.owed = map[segment.ID]int{id: owed}
		} else {
			s.owed[id] = owed
		}
	}
}

func (tx *Tx) commit() error {
	s := tx.store
	if tx.err != nil {
		return tx.err
	}
	for id, info := range tx.segments {
		if info.usage == (usage{}) {
			tx.cover(id, 0)
			tx.index.Set(segmentKey(id), nil)
		} else {
			tx.index.Set(segmentKey(id), info.encode())
		}
	}
	counted := !s.changeCounted && !tx.quiet && tx.index.Changed()
	if counted {
		tx.counters.generation, tx.counters.changedAt = tx.counters.generation+1, uint64(time.Now().UnixMilli())
	}
	if tx.counters != s.counters {
		tx.index.Set(countersKey, tx.counters.encode())
	}
	if len(tx.records) > 0 {
		s.staging = tx.records
		err := s.space.retryWithReserve(tx.reserveToKeep(), func() error { return s.writer.Append(tx.records) })
		if err != nil {
			// Some of the records may be on the disk, and their ids must not come to mean other bytes.
			s.counters.nextBlock = tx.counters.nextBlock
			return s.failOnSync(err)
		}
		if tx.segment(tx.end.Segment).wantsParity {
			s.protector.feed(tx.end, tx.guard.Salt, tx.records)
		}
	}
	if tx.counters.total.garbage() > s.counters.total.garbage() {
		s.collector.noteGarbage(tx.counters.total)
	}
	tx.noteOwed()
	if s.setCounters(tx.counters); counted {
		s.changeCounted = true
		s.pusher.noteChange(tx.counters.generation, time.Now())
	}
	if changes := tx.index.Commit(); !s.readOnly {
		s.enqueue(changes)
	}
	return nil
}

func (s *Store) setCounters(c counters) {
	s.counters = c
	s.space.segmentsSize.Store(int64(c.total.written))
	s.space.paritySize.Store(int64(c.parity))
}

// reserveToKeep lets new data use a little of the reserve, for writes that were
// admitted before another program filled the disk. Compaction may use nearly all.
func (tx *Tx) reserveToKeep() int64 {
	if tx.counters.nextBlock != tx.store.counters.nextBlock {
		return reserveForCompaction
	}
	return reserveForJournal
}
