package index

import (
	"errors"
	"os"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// SpareSuffix ends the name of the directory where a replacement is built.
const SpareSuffix = ".new"

const drainPatience = 2 * time.Second

func (ix *Index) spareDir() disk.Dir {
	return disk.Dir{Path: ix.table.dir.Path + SpareSuffix}
}

// Compact replaces the database by a copy without old versions and tombstones,
// which badger does not drop on request. It does nothing while a lasting view
// needs an old version.
func (ix *Index) Compact() error {
	for start := time.Now(); ix.oldestInUse() < ix.tree.version; time.Sleep(time.Millisecond) {
		if time.Since(start) > drainPatience {
			return nil
		}
	}
	if ix.tree.version == 0 {
		return nil
	}
	spare := New(ix.spareDir(), ix.seed)
	err := spare.table.write(ix.tree.version, 0, func(batch *badger.WriteBatch) error {
		var setErr error
		err := ix.table.each(nil, ix.tree.version, func(key, value []byte) bool {
			setErr = batch.Set(key, value)
			return setErr == nil
		})
		return errors.Join(err, setErr)
	})
	if err == nil {
		if err = spare.verify(ix.tree.version, ix.tree.root); err != nil {
			ix.noteDamage(ix.tree.version)
		}
	}
	return ix.adopt(spare, err)
}

// Rebuild replaces a damaged database by the one that fill makes of an empty
// index. That must be flushed up to the frozen changes, which it replaces too.
func (ix *Index) Rebuild(fill func(*Index) error) error {
	spare := New(ix.spareDir(), ix.seed)
	spare.tree.version = ix.tree.version + 1
	if err := ix.adopt(spare, fill(spare)); err != nil {
		return err
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.tree, ix.builtAt, ix.damaged = spare.tree, spare.tree.version, false
	ix.frozen, ix.frozenBytes = nil, 0
	return nil
}

// adopt takes over spare's database, unless building it failed.
func (ix *Index) adopt(spare *Index, buildErr error) error {
	if err := errors.Join(buildErr, spare.table.close(buildErr == nil)); err != nil {
		return errors.Join(err, os.RemoveAll(spare.table.dir.Path))
	}
	ix.flushFailed = false
	return ix.table.replaceWith(spare.table.dir)
}
