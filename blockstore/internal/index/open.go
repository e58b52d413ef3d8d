package index

// badger can end the process over a damaged file, in ways that cannot be caught.
// So an index that was not closed is opened under two markers. The first stays
// if the opening itself dies, and then the index is not tried again. The second
// stays until all tables have been read in the background; if the process dies
// before that, the next opening reads them first.

import (
	"context"
	"errors"
	"math"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const distrustedName, uncheckedName = "DISTRUSTED", "UNCHECKED"

// Open opens a sealed index, and changes nothing in it.
func Open(config Config) (*Index, error) {
	if err := checkSeal(config.Dir); err != nil {
		return nil, err
	}
	return load(config, true, edges)
}

// Recover opens an index that was not closed, as its last flush left it. The
// caller then runs Scrub. As a last resort, it also tries an index that is
// distrusted, and then checks all of it.
func Recover(config Config, lastResort bool) (*Index, error) {
	dir := config.Dir
	names, err := dir.Names()
	if err != nil || len(names) == 0 {
		return nil, errors.Join(ErrUnsealed, err)
	}
	depth := edges
	if lastResort {
		depth = whole
	}
	for _, name := range names {
		switch size, _, err := dir.Size(name); {
		case err != nil:
			return nil, err
		case name == distrustedName && !lastResort:
			return nil, ErrUnsealed
		case name == uncheckedName:
			depth = whole
		case size == 0 && (strings.HasSuffix(name, ".mem") || strings.HasSuffix(name, ".vlog")):
			// badger refuses the empty logs that a crash can leave.
			if err := dir.Remove(name); err != nil {
				return nil, err
			}
		}
	}
	if err := Distrust(dir); err != nil {
		return nil, err
	} else if err := mark(dir, uncheckedName); err != nil {
		return nil, err
	}
	ix, err := load(config, false, depth)
	if err != nil {
		return nil, err
	}
	if err = ix.undoUnfinishedFlush(); err == nil && lastResort {
		err = ix.Verify(context.Background())
	}
	if err == nil {
		err = dir.Remove(distrustedName)
	}
	if err != nil {
		return nil, errors.Join(err, ix.table.close(false))
	}
	return ix, nil
}

// mark needs no sync, since it has to outlast only the process.
func mark(dir disk.Dir, name string) error {
	file, err := dir.Create(name)
	if err != nil {
		return err
	}
	return file.Close()
}

// Distrust has the next opening rebuild a closed index.
func Distrust(dir disk.Dir) error {
	if err := unseal(dir); err != nil {
		return err
	}
	return mark(dir, distrustedName)
}

func load(config Config, readOnly bool, depth depth) (*Index, error) {
	ix := New(config)
	if err := ix.table.check(context.Background(), depth); err != nil {
		return nil, err
	}
	db, err := openBadger(config.Dir.Path, readOnly)
	if err != nil {
		return nil, blame("the index does not open", err)
	}
	ix.table.db, ix.table.writable = db, !readOnly
	saltSize := len(crypt.Salt{})
	record, err := ix.table.get([]byte(rootKey), math.MaxUint64)
	if record == nil && err == nil {
		saltSize = 0
		record, err = ix.table.get([]byte(format1RootKey), math.MaxUint64)
	}
	if err == nil {
		ix.tree, err = parseTree(config.Seed, ix.veil.open(record), saltSize)
	}
	if err != nil {
		return nil, errors.Join(err, ix.table.close(false))
	}
	return ix, nil
}

// undoUnfinishedFlush gives the keys that were written without a root their old
// values again, or a later version would see them.
func (ix *Index) undoUnfinishedFlush() error {
	keys, err := ix.table.keysChangedAfter(ix.tree.version)
	if err != nil || len(keys) == 0 {
		return err
	}
	next := ix.tree
	next.version = ix.table.db.MaxVersion() + 1
	err = ix.commit(&next, func(batch *badger.WriteBatch) error {
		for _, key := range keys {
			value, err := ix.table.get(key, ix.tree.version)
			if err == nil && string(key) != rootKey {
				err = setOrDelete(batch, key, value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		ix.tree = next
	}
	return err
}

// check reads tables. If it finds damage, the index awaits Heal.
func (ix *Index) check(ctx context.Context, version uint64, depth depth) error {
	err := ix.table.check(ctx, depth)
	if errors.Is(err, disk.ErrDamaged) {
		ix.noteDamage(version, err)
	}
	return err
}

// Scrub reads all the tables of a recovered index. If it finds damage, the index awaits Heal.
func (ix *Index) Scrub(ctx context.Context) error {
	view := ix.View()
	view.Release()
	if err := ix.check(ctx, view.tree.version, whole); err != nil {
		return err
	}
	return ix.Dir().Remove(uncheckedName)
}

// Verify reads all of the index from the disk. If it finds damage, the index awaits Heal.
func (ix *Index) Verify(ctx context.Context) error {
	view := ix.View()
	defer view.Release()
	if err := ix.check(ctx, view.tree.version, whole); err != nil {
		return err
	}
	return ix.verify(view.tree.version, view.tree.root)
}
