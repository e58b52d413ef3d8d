// Package index is an ordered map that is derived from the journal.
//
// Changes gather in a memory overlay and reach badger in large batches. There,
// neighbouring entries share a page, and each page is vouched for by a hash in
// its parent, up to one root. So a key that badger loses is an error, never a
// hole or an older value, and one badger operation serves a hundred entries.
package index

import (
	"errors"
	"math"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/maypok86/otter/v2"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const cacheSize = 32 << 20

// Index is the index of one store. Views and one transaction may run at any
// time; the methods that write to badger need one caller at a time.
type Index struct {
	seed  disk.Seed
	table *table
	cache *otter.Cache[pageSum, *page]

	hits, misses atomic.Uint64
	flushFailed  bool // badger may hold part of a version

	mu          sync.Mutex
	active      *overlay
	activeBytes int
	frozen      *overlay // on its way to badger, or nil
	frozenBytes int
	frozenSeq   uint64
	tree        tree
	stamp       uint64 // of the last transaction
	scratch     []entry.Entry
	views       int
	readers     map[uint64]int // open views by version
	builtAt     uint64         // the oldest version that the table can serve
	damaged     bool
}

// New returns an empty index, which replaces whatever is in dir when it is first flushed.
func New(dir disk.Dir, seed disk.Seed) *Index {
	return &Index{
		seed:    seed,
		table:   &table{dir: dir},
		active:  newOverlay(),
		readers: map[uint64]int{},
		cache: otter.Must(&otter.Options[pageSum, *page]{
			MaximumWeight: cacheSize,
			Executor:      func(upkeep func()) { upkeep() }, // cheaper than waking a thread
			Weigher:       func(_ pageSum, p *page) uint32 { return uint32(p.memory()) },
		}),
	}
}

// Open opens the sealed index in dir, and changes nothing there.
func Open(dir disk.Dir, seed disk.Seed) (*Index, error) {
	if err := checkSeal(dir); err != nil {
		return nil, err
	}
	return load(dir, seed, true)
}

// Salvage opens an index that was not closed, if all its pages are intact. It
// is the last resort when the journal is damaged too.
func Salvage(dir disk.Dir, seed disk.Seed) (*Index, error) {
	names, err := dir.Names()
	if err != nil || len(names) == 0 {
		return nil, errors.Join(ErrUnsealed, err)
	}
	for _, name := range names {
		// badger refuses the empty logs that a crash can leave.
		isLog := strings.HasSuffix(name, ".mem") || strings.HasSuffix(name, ".vlog")
		if info, err := os.Stat(dir.Join(name)); isLog && err == nil && info.Size() == 0 {
			if err := dir.Remove(name); err != nil {
				return nil, err
			}
		}
	}
	ix, err := load(dir, seed, false)
	if err != nil {
		return nil, err
	}
	if err := ix.verify(ix.tree.version, ix.tree.root); err != nil {
		return nil, errors.Join(err, ix.Close())
	}
	// The next flush reuses the version of one that the crash cut short, so it
	// must not meet that one's pages.
	return ix, ix.Compact()
}

func load(dir disk.Dir, seed disk.Seed, readOnly bool) (*Index, error) {
	db, err := openBadger(dir.Path, readOnly)
	if err != nil {
		return nil, disk.Damagef("the index does not open: %v", err)
	}
	ix := New(dir, seed)
	ix.table.db, ix.table.writable = db, !readOnly
	record, err := ix.table.get([]byte(rootKey), math.MaxUint64)
	if err == nil {
		ix.tree, err = parseTree(seed, record)
	}
	if err != nil {
		return nil, errors.Join(err, ix.table.close(false))
	}
	return ix, nil
}

// Status describes an index.
type Status struct {
	Applied      uint64 // the last journal frame that badger has
	ActiveBytes  int    // the memory of the changes since the last Freeze
	FrozenBytes  int    // the memory of the changes that await Flush
	Frozen       bool
	FrozenSeq    uint64
	Damaged      bool
	Hits, Misses uint64 // of the page cache
}

// Status describes the index as it is now.
func (ix *Index) Status() Status {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	return Status{
		Applied: ix.tree.applied, ActiveBytes: ix.activeBytes, FrozenBytes: ix.frozenBytes,
		Frozen: ix.frozen != nil, FrozenSeq: ix.frozenSeq, Damaged: ix.damaged,
		Hits: ix.hits.Load(), Misses: ix.misses.Load(),
	}
}

func (ix *Index) noteDamage(version uint64) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.damaged = ix.damaged || version >= ix.builtAt
}

// Apply commits changes that come from the journal.
func (ix *Index) Apply(changes []entry.Entry) {
	tx := ix.Begin()
	defer tx.Release()
	for _, change := range changes {
		tx.Set(change.Key, change.Value)
	}
	tx.Commit()
}

// Freeze sets aside the changes so far, which end with journal frame seq, for
// Flush. No transaction may be open, and the last Flush must have succeeded.
func (ix *Index) Freeze(seq uint64) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.frozen, ix.frozenBytes, ix.frozenSeq = ix.active, ix.activeBytes, seq
	ix.active, ix.activeBytes = newOverlay(), 0
}

// oldestInUse returns the oldest version that a view can read.
func (ix *Index) oldestInUse() uint64 {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	oldest := ix.tree.version
	for version, views := range ix.readers {
		if views == 0 {
			delete(ix.readers, version)
		} else {
			oldest = min(oldest, version)
		}
	}
	return oldest
}

// Flush writes the frozen changes to badger as a new version, its root last.
func (ix *Index) Flush() error {
	next := tree{version: ix.tree.version + 1, applied: ix.frozenSeq}
	err := ix.table.write(next.version, ix.oldestInUse(), func(batch *badger.WriteBatch) (err error) {
		hints, changes := ix.frozen.sorted()
		for _, hint := range hints {
			if hint.Value == nil {
				err = batch.Delete([]byte(hint.Key))
			} else {
				err = batch.Set([]byte(hint.Key), hint.Value)
			}
			if err != nil {
				return err
			}
		}
		writer := treeWriter{ix: ix, old: ix.tree, batch: batch}
		if next.root, err = writer.apply(changes); err != nil {
			return err
		}
		return batch.Set([]byte(rootKey), next.encode(ix.seed))
	})
	if ix.flushFailed = err != nil; err != nil {
		return err
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.tree, ix.frozen, ix.frozenBytes = next, nil, 0
	return nil
}

// Dir returns the directory of the index.
func (ix *Index) Dir() disk.Dir { return ix.table.dir }

// Written reports whether closing the index will write to the disk.
func (ix *Index) Written() bool { return ix.table.writable }

// Close closes the index. What was not flushed is left to the journal.
func (ix *Index) Close() error {
	return ix.table.close(!ix.Status().Damaged && !ix.flushFailed)
}
