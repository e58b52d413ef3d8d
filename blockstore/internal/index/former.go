package index

// A view may outlast the database that it began on. That one is then moved aside,
// and stays open. If the view meets damage there, it gets an index of its own.

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// former is a database that has been replaced. It has the versions before one.
type former struct {
	db     *badger.DB
	before uint64
	aside  string // its directory, if that is to go with it. NFS and FUSE keep the names of open files
}

const formerInfix = ".old-"

func (f former) discard() {
	if f.db != nil {
		_ = closeBadger(f.db) // it has written nothing
	}
	_ = os.RemoveAll(f.aside) // if it stays, RemoveLeftovers sees to it
}

// RemoveLeftovers deletes the databases that a crash has left beside an index.
func RemoveLeftovers(dir disk.Dir) error {
	parent, own := disk.Dir{Path: filepath.Dir(dir.Path)}, filepath.Base(dir.Path)
	names, err := parent.Names()
	for i := 0; i < len(names) && err == nil; i++ {
		if names[i] == own+SpareSuffix || strings.HasPrefix(names[i], own+formerInfix) {
			err = os.RemoveAll(parent.Join(names[i]))
		}
	}
	return err
}

// dbAt needs mu. It returns nil if the table is empty.
func (t *table) dbAt(version uint64) *badger.DB {
	if i := slices.IndexFunc(t.formers, func(f former) bool { return version < f.before }); i >= 0 {
		return t.formers[i].db
	}
	return t.db
}

// retire takes the database out of use, and returns it read-only if it still opens. It needs mu.
func (t *table) retire() (*badger.DB, error) {
	if db := t.db; !t.writable {
		t.db = nil
		return db, nil
	}
	// Whatever else closing reports no longer matters.
	if err := t.closeDB(); errors.Is(err, ErrAbandoned) {
		return nil, err
	}
	db, _ := openBadger(t.dir.Path, true) // without it, old views get stand-ins
	return db, nil
}

// closeFormers needs the index's writing lock, under which alone they change.
func (t *table) closeFormers(oldestInUse uint64) (left int) {
	if len(t.formers) == 0 || t.formers[0].before > oldestInUse {
		return len(t.formers)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.formers = slices.DeleteFunc(t.formers, func(f former) bool {
		if f.before > oldestInUse {
			return false
		}
		f.discard()
		return true
	})
	return len(t.formers)
}

// standInFor returns an index with the entries of a tree that the table no longer has whole. It needs writing.
func (ix *Index) standInFor(old tree) (*Index, error) {
	if standIn := ix.standIns[old.version]; standIn != nil {
		return standIn, nil
	}
	path, err := os.MkdirTemp("", "rdcfs-index-")
	if err != nil {
		return nil, err
	}
	standIn := ix.spareAt(disk.Dir{Path: path})
	if err := ix.refill(standIn, old.applied); err != nil {
		standIn.discard()
		return nil, err
	}
	ix.standIns[old.version] = standIn
	ix.outlived.Store(true)
	return standIn, nil
}

// discard is for an index that nothing depends on, so a failure only leaves files behind.
func (ix *Index) discard() {
	_ = ix.table.close(false)
	_ = os.RemoveAll(ix.Dir().Path)
}

// dropOutlived closes what only views that have ended were reading. It needs writing.
func (ix *Index) dropOutlived(oldestInUse uint64) {
	for version, standIn := range ix.standIns {
		if version < oldestInUse {
			standIn.discard()
			delete(ix.standIns, version)
		}
	}
	ix.outlived.Store(ix.table.closeFormers(oldestInUse)+len(ix.standIns) > 0)
}
