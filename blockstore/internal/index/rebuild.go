package index

import (
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

// SpareSuffix ends the name of the directory where a replacement is built.
const SpareSuffix = ".new"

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
	spare := New(Config{Dir: dir, Seed: ix.config.Seed, Keys: ix.config.Keys})
	spare.table.abandoned = ix.table.abandoned
	return spare
}

// Compact replaces the database by one without old versions and tombstones, which
// badger does not drop on request. That one has the journal up to a position, no
// earlier than the last Freeze. So it stands for a Flush, and takes room only for what is left.
func (ix *Index) Compact(until journal.Position) error {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	return ix.replace(disk.Dir{Path: ix.Dir().Path + SpareSuffix}, until, true)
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

// healed returns a sound tree with the entries of one that has proved damaged, and
// its index. The reader waits for it, rather than fail over what can be made again.
func (ix *Index) healed(damaged tree) (*Index, tree, bool) {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	if ix.rebuild() != nil || ix.rebuilt.version <= damaged.version {
		return nil, tree{}, false
	} else if ix.rebuilt.applied == damaged.applied {
		return ix, ix.rebuilt, true
	}
	standIn, err := ix.standInFor(damaged)
	if err != nil {
		return nil, tree{}, false
	}
	return standIn, standIn.tree, true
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
	if err == nil {
		err = ix.replace(site, ix.tree.applied, false)
	}
	if err != nil {
		// Reads that fail must not spend all their time trying again.
		ix.restUntil = time.Now().Add(4 * time.Since(start))
	}
	return err
}

func (ix *Index) refill(spare *Index, until journal.Position) error {
	if err := ix.config.Source.Refill(spare, until); err != nil {
		return err
	}
	spare.Freeze(until)
	return spare.Flush()
}

// replace builds a database at a site, from the journal up to a position, and takes it over. It needs writing.
func (ix *Index) replace(site disk.Dir, until journal.Position, absorbsFrozen bool) error {
	spare := ix.spareAt(site)
	spare.tree.version = ix.tree.version + 1
	err := ix.refill(spare, until)
	if err == nil {
		err = spare.table.close(true)
	}
	if err != nil {
		spare.discard()
		return err
	}
	ix.flushFailed = false
	if err := ix.table.replaceWith(site, spare.tree.version, site.Path != ix.Dir().Path+SpareSuffix); err != nil {
		ix.noteDamage(ix.tree.version, disk.Damagef("the index was not replaced: %v", err))
		return err
	}
	ix.mu.Lock()
	// The active changes may be older than that too. Applied again, they change nothing.
	if absorbsFrozen {
		ix.frozen, ix.frozenBytes = nil, 0
	}
	ix.tree, ix.rebuilt, ix.builtAt, ix.damage = spare.tree, spare.tree, spare.tree.version, nil
	ix.mu.Unlock()
	ix.dropOutlived(ix.oldestInUse())
	return nil
}
