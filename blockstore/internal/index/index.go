// Package index is an ordered map that is derived from the journal.
//
// Changes gather in a memory overlay and reach badger in large batches. There,
// neighbouring entries share a page, and each page is vouched for by a hash in
// its parent, up to one root. So a key that badger loses is an error, never a
// hole or an older value, and one badger operation serves a hundred entries.
package index

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/maypok86/otter/v2"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

const cacheSize = 32 << 20

// Config says where an index lies, and whose it is.
type Config struct {
	Dir  disk.Dir
	Seed disk.Seed
	Keys *crypt.Keys
	// Source rebuilds the index when it meets damage. Without one, that is an error.
	Source Source
}

// Index is the index of one store. Views and one transaction may run at any
// time; Freeze and Flush need one caller at a time.
type Index struct {
	config Config
	table  *table
	veil   *veil
	cache  *otter.Cache[pageSum, *page]

	hits, misses atomic.Uint64

	writing     sync.Mutex        // changes what badger holds, and waits for nothing but the disk
	flushFailed bool              // badger may hold part of a version
	rebuilt     tree              // as the last rebuild left it
	restUntil   time.Time         // after a rebuild that failed
	standIns    map[uint64]*Index // for old views, by version
	outlived    atomic.Bool       // something is open for old views alone

	mu          sync.Mutex
	active      *overlay
	activeBytes int
	frozen      *overlay // on its way to badger, or nil
	frozenBytes int
	frozenAt    journal.Position
	tree        tree
	stamp       uint64 // of the last transaction
	scratch     []entry.Entry
	views       int
	readers     map[uint64]int // open views by version
	builtAt     uint64         // the oldest version that the table can serve
	damage      error
}

// New returns an empty index, which replaces whatever is in its directory when it is first flushed.
func New(config Config) *Index {
	return &Index{
		config:   config,
		table:    &table{dir: config.Dir, abandoned: new(atomic.Bool)},
		standIns: map[uint64]*Index{},
		veil:     newVeil(config.Keys),
		active:   newOverlay(),
		readers:  map[uint64]int{},
		cache: otter.Must(&otter.Options[pageSum, *page]{
			MaximumWeight: cacheSize,
			Executor:      func(upkeep func()) { upkeep() }, // cheaper than waking a thread
			Weigher:       func(_ pageSum, p *page) uint32 { return uint32(p.memory()) },
		}),
	}
}

// Status describes an index.
type Status struct {
	Applied      journal.Position // the last journal frame that badger has
	ActiveBytes  int              // the memory of the changes since the last Freeze
	FrozenBytes  int              // the memory of the changes that await Flush
	Frozen       bool
	Damaged      bool
	Hits, Misses uint64 // of the page cache
}

// Status describes the index as it is now.
func (ix *Index) Status() Status {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	return Status{
		Applied: ix.tree.applied, ActiveBytes: ix.activeBytes, FrozenBytes: ix.frozenBytes,
		Frozen: ix.frozen != nil, Damaged: ix.damage != nil,
		Hits: ix.hits.Load(), Misses: ix.misses.Load(),
	}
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

// Freeze sets aside the changes so far, which end at a position of the journal, for
// Flush. No transaction may be open, and the last Flush must have succeeded.
func (ix *Index) Freeze(at journal.Position) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.frozen, ix.frozenBytes, ix.frozenAt = ix.active, ix.activeBytes, at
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

// Flush writes the frozen changes to badger as a new version.
func (ix *Index) Flush() error {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	err := ix.flush()
	if errors.Is(err, disk.ErrDamaged) && ix.rebuild() == nil {
		err = ix.flush()
	}
	return err
}

func (ix *Index) flush() error {
	if !ix.table.writable && ix.table.db != nil {
		if err := ix.check(context.Background(), ix.tree.version, exposed); err != nil {
			return err
		}
	}
	next := tree{version: ix.tree.version + 1, applied: ix.frozenAt}
	err := ix.commit(&next, func(batch *badger.WriteBatch) (err error) {
		hints, changes := ix.frozen.sorted()
		for _, hint := range hints {
			if err := setOrDelete(batch, []byte(hint.Key), hint.Value); err != nil {
				return err
			}
		}
		writer := treeWriter{ix: ix, old: ix.tree, batch: batch}
		next.root, err = writer.apply(changes)
		return err
	})
	if ix.flushFailed = err != nil; err != nil {
		return err
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.tree, ix.frozen, ix.frozenBytes = next, nil, 0
	return nil
}

// commit writes a version's root only once the rest of it is durable, so the
// newest root after a crash has all its pages.
func (ix *Index) commit(next *tree, fill func(*badger.WriteBatch) error) error {
	if err := ix.table.write(next.version, ix.oldestInUse(), fill); err != nil {
		return err
	}
	return ix.table.write(next.version, ix.oldestInUse(), func(batch *badger.WriteBatch) error {
		root := ix.veil.seal(next.encode(ix.config.Seed))
		if err := batch.Set([]byte(rootKey), root); err != nil {
			return err
		}
		return batch.Delete([]byte(format1RootKey))
	})
}

// Dir returns the directory of the index.
func (ix *Index) Dir() disk.Dir {
	ix.table.mu.RLock()
	defer ix.table.mu.RUnlock()
	return ix.table.dir
}

// Written reports whether closing the index will write to the disk.
func (ix *Index) Written() bool { return ix.table.writable }

// Close closes the index. What was not flushed is left to the journal.
func (ix *Index) Close() error {
	ix.dropOutlived(math.MaxUint64)
	return ix.table.close(!ix.flushFailed)
}
