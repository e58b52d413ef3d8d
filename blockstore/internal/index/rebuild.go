package index

import (
	"errors"
	"os"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

// SpareSuffix ends the name of the directory where a replacement is built.
const SpareSuffix = ".new"

const drainPatience = 2 * time.Second

// Source is where a damaged index comes from again. It must wait for no reader
// or transaction, since those wait for it.
type Source interface {
	// Site returns where to build an index in place of one with the given damage.
	// One that is not beside it, under SpareSuffix, stays where it is built.
	Site(damage error) (disk.Dir, error)
	// Refill applies the journal up to a position to an empty index.
	Refill(empty *Index, until journal.Position) error
}

func (ix *Index) spareAt(dir disk.Dir) *Index {
	return New(Config{Dir: dir, Seed: ix.config.Seed, Keys: ix.config.Keys})
}

// Compact replaces the database by a copy without old versions and tombstones,
// which badger does not drop on request. It does nothing while a lasting view
// needs an old version.
func (ix *Index) Compact() error {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	for start := time.Now(); ix.oldestInUse() < ix.tree.version; time.Sleep(time.Millisecond) {
		if time.Since(start) > drainPatience {
			return nil
		}
	}
	if ix.tree.version == 0 {
		return nil
	}
	spare := ix.spareAt(disk.Dir{Path: ix.Dir().Path + SpareSuffix})
	err := spare.table.write(ix.tree.version, 0, func(batch *badger.WriteBatch) error {
		var setErr error
		err := ix.table.each(nil, nil, ix.tree.version, func(key, value []byte) bool {
			setErr = batch.Set(key, value)
			return setErr == nil
		})
		return errors.Join(err, setErr)
	})
	if err == nil {
		err = spare.verify(ix.tree.version, ix.tree.root)
	}
	if err = ix.adopt(spare, err); errors.Is(err, disk.ErrDamaged) {
		ix.noteDamage(ix.tree.version, err)
		return ix.rebuild()
	}
	return err
}

func (ix *Index) noteDamage(version uint64, damage error) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if ix.damage == nil && version >= ix.builtAt {
		ix.damage = damage
	}
}

// Heal rebuilds the index if it is known to be damaged.
func (ix *Index) Heal() error {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	ix.restUntil = time.Time{}
	return ix.rebuild()
}

// healed returns a sound tree with the entries of one that has proved damaged.
// The reader waits for it, rather than fail over what can be made again.
func (ix *Index) healed(damaged tree) (tree, bool) {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	err := ix.rebuild()
	return ix.rebuilt, err == nil && ix.rebuilt.version > damaged.version && ix.rebuilt.applied == damaged.applied
}

// rebuild replaces a damaged database by one with the same entries. It needs writing.
func (ix *Index) rebuild() error {
	ix.mu.Lock()
	damage := ix.damage
	ix.mu.Unlock()
	start := time.Now()
	if damage == nil || ix.config.Source == nil || start.Before(ix.restUntil) {
		return damage
	}
	site, err := ix.config.Source.Site(damage)
	spare := ix.spareAt(site)
	if err == nil {
		spare.tree.version = ix.tree.version + 1
		if err = ix.config.Source.Refill(spare, ix.tree.applied); err == nil {
			spare.Freeze(ix.tree.applied)
			err = spare.Flush()
		}
		err = ix.adopt(spare, err)
	}
	if err != nil {
		// Reads that fail must not spend all their time trying again.
		ix.restUntil = time.Now().Add(4 * time.Since(start))
		return err
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.tree, ix.rebuilt, ix.builtAt, ix.damage = spare.tree, spare.tree, spare.tree.version, nil
	return nil
}

// adopt takes over spare's database, unless building it failed.
func (ix *Index) adopt(spare *Index, buildErr error) error {
	site := spare.Dir()
	if err := errors.Join(buildErr, spare.table.close(buildErr == nil)); err != nil {
		return errors.Join(err, os.RemoveAll(site.Path))
	}
	ix.flushFailed = false
	return ix.table.replaceWith(site, site.Path != ix.Dir().Path+SpareSuffix)
}
