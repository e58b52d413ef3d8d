package index

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// The first byte of a key in badger.
const (
	hintSpace = 0
	pageSpace = 'p'
	rootKey   = "s"

	format1RootKey = "r"
)

const memTableSize = 4 << 20

// table is the badger database. It runs in managed mode, where the caller
// numbers the versions, so a reader keeps its version while the database is
// reopened or replaced by a copy.
//
// It stays read-only until the first write. Opening it for writing needs free
// space, and voids its seal.
type table struct {
	dir disk.Dir

	mu       sync.RWMutex // held exclusively to change db
	db       *badger.DB   // nil if the table is empty
	writable bool
	formers  []former // the oldest first

	abandoned *atomic.Bool // shared with the tables that are built to replace it
}

func openBadger(path string, readOnly bool) (db *badger.DB, err error) {
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	return badger.OpenManaged(badgerOptions(path).WithReadOnly(readOnly))
}

func badgerOptions(path string) badger.Options {
	return badger.DefaultOptions(path).
		WithLogger(nil).
		WithMetricsEnabled(false).
		WithBypassLockGuard(true). // the store has a lock of its own
		WithDetectConflicts(false).
		WithMemTableSize(memTableSize).
		WithNumMemtables(2).
		WithNumCompactors(2).
		WithBaseTableSize(2 << 20).
		WithBaseLevelSize(32 << 20).
		WithValueThreshold(512 << 10). // nothing goes to the value log
		WithValueLogFileSize(1 << 20).
		// A damaged block then fails zstd's checksum, before badger can panic over it where nobody can catch that.
		WithCompression(options.ZSTD).
		WithBlockCacheSize(1 << 20). // which badger demands with that
		WithChecksumVerificationMode(options.OnBlockRead)
}

// recoverDamage turns a panic in badger, or a fault in a file that it has
// mapped, into an error.
func recoverDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = disk.Damagef("the index is unreadable: %v", cause)
	}
}

// get returns nil for a key that badger does not find.
func (t *table) get(key []byte, version uint64) (value []byte, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	db := t.dbAt(version)
	if db == nil {
		return nil, nil
	}
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	txn := db.NewTransactionAt(version, false)
	defer txn.Discard()
	item, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	} else if err == nil {
		value, err = item.ValueCopy(nil)
	}
	if err != nil {
		return nil, disk.Damagef("the index is unreadable: %v", err)
	}
	return value, nil
}

// each visits the keys that start with prefix, from one on, until visit returns false.
func (t *table) each(prefix, from []byte, version uint64, visit func(key, value []byte) bool) (err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	db := t.dbAt(version)
	if db == nil {
		return nil
	}
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	txn := db.NewTransactionAt(version, false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Seek(from); it.Valid(); it.Next() {
		value, err := it.Item().ValueCopy([]byte{})
		if err != nil {
			return disk.Damagef("the index is unreadable: %v", err)
		}
		if !visit(it.Item().KeyCopy(nil), value) {
			break
		}
	}
	return nil
}

// keysChangedAfter returns the keys that are set or deleted in later versions.
func (t *table) keysChangedAfter(version uint64) (keys [][]byte, err error) {
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	txn := t.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true, SinceTs: version})
	defer it.Close()
	for it.Rewind(); it.Valid(); it.Next() {
		keys = append(keys, it.Item().KeyCopy(nil))
	}
	return keys, nil
}

func setOrDelete(batch *badger.WriteBatch, key, value []byte) error {
	if value == nil {
		return batch.Delete(key)
	}
	return batch.Set(key, value)
}

// write durably commits what fill sets at a version, and lets badger drop the
// versions that only readers older than oldestInUse could see.
func (t *table) write(version, oldestInUse uint64, fill func(*badger.WriteBatch) error) error {
	if err := t.makeWritable(); err != nil {
		return err
	}
	t.db.SetDiscardTs(oldestInUse)
	batch := t.db.NewWriteBatchAt(version)
	err := t.unlessStalled(unlessFull, func() error {
		defer batch.Cancel()
		if err := fill(batch); err != nil {
			return err
		}
		return batch.Flush()
	})
	if err != nil {
		return err
	}
	return t.sync()
}

// sync does what badger's own leaves out: the older memtables, and the names of new files.
func (t *table) sync() error {
	names, err := t.dir.Names()
	for _, name := range names {
		if !strings.HasSuffix(name, ".mem") || err != nil {
			continue
		}
		var file *disk.File
		if file, err = t.dir.Open(name); err == nil {
			err = errors.Join(file.Sync(), file.Close())
		} else if errors.Is(err, fs.ErrNotExist) {
			err = nil // it has become a table, which badger has synced
		}
	}
	if err != nil {
		return err
	}
	return t.dir.Sync()
}

func (t *table) makeWritable() error {
	if t.writable {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.db == nil {
		if err := os.RemoveAll(t.dir.Path); err != nil {
			return err
		}
	}
	if err := t.dir.Make(); err != nil {
		return err
	}
	if err := unseal(t.dir); err != nil {
		return err
	}
	if err := t.closeDB(); err != nil {
		return err
	}
	db, err := openBadger(t.dir.Path, false)
	if err != nil {
		return fmt.Errorf("open the index for writing: %w", err)
	}
	t.db, t.writable = db, true
	return nil
}

func (t *table) closeDB() error {
	if t.db == nil {
		return nil
	}
	db := t.db
	t.db, t.writable = nil, false
	return t.unlessStalled(always, func() error { return closeBadger(db) })
}

func closeBadger(db *badger.DB) (err error) {
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	return db.Close()
}

// close closes the database, and seals it if it was written and is sound.
func (t *table) close(sound bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	written := t.writable
	if err := t.closeDB(); err != nil || !written || !sound {
		return err
	}
	return seal(t.dir)
}

// replaceWith serves the closed table in dir from a version on. Unless it is to stay
// there, it takes the place of t's files.
func (t *table) replaceWith(dir disk.Dir, from uint64, stay bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	db, err := t.retire()
	old := former{db: db, before: from}
	if err == nil && stay {
		t.dir = dir
	} else if err == nil {
		old.aside = fmt.Sprint(t.dir.Path, formerInfix, from)
		err = t.moveIn(dir, old.aside)
	}
	if err == nil {
		t.db, err = openBadger(t.dir.Path, true)
	}
	if err != nil {
		old.discard()
		return err
	}
	t.formers = append(t.formers, old)
	return nil
}

func (t *table) moveIn(dir disk.Dir, aside string) error {
	if err := os.Rename(t.dir.Path, aside); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Rename(dir.Path, t.dir.Path)
}
