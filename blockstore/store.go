// Package blockstore keeps compressed blocks and an ordered, transactional
// index in a directory.
//
// Blocks are found by id, shared by content and counted. A transaction changes
// the index and the blocks' counts atomically, shows at once, and is durable
// after Sync or within about a second. After a crash the store holds some
// prefix of its transactions.
package blockstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// Errors to match with errors.Is.
var (
	// ErrDamaged says that stored bytes are wrong or missing.
	ErrDamaged = disk.ErrDamaged
	// ErrInUse says that another process has the store open.
	ErrInUse = errors.New("the store is in use")
	// ErrNotStore says that a directory holds no store.
	ErrNotStore = errors.New("not an rdcfs store")
	// ErrNewerFormat says that a later release wrote the store.
	ErrNewerFormat = errors.New("the store needs a newer rdcfs")
	// ErrNeedsRepair says that the store opens only with Options.Repair.
	ErrNeedsRepair = errors.New("the store needs repair")
)

// Options say how to open a store.
type Options struct {
	// Create makes the store if its directory is missing or empty.
	Create bool
	// ReadOnly leaves the directory untouched. Several readers may share a store.
	ReadOnly bool
	// Repair opens a store with what is left of it even if transactions are
	// lost. It then stays in need of repair until Repaired is called.
	Repair bool
	// Logger gets what goes wrong in the background. Nil discards it.
	Logger *slog.Logger

	fault disk.Fault
}

// Store is an open store. It is safe for concurrent use.
type Store struct {
	dir      disk.Dir
	lock     *os.File
	id       string
	seed     disk.Seed
	readOnly bool
	log      *slog.Logger

	index    *index.Index
	indexDir disk.Dir // outside the store if that is read-only and had to be reindexed
	journal  *journal.Journal
	segments *segment.Reader
	space    *space
	found    []Finding // by Open

	// Locks are taken in the order of these fields.
	collectMu    sync.Mutex // compacts segments
	stuck        map[segment.ID]uint64
	unlisted     []segment.ID // to be deleted after the next sync
	checkpointMu sync.Mutex   // reads or replaces the checkpoint
	flushMu      sync.Mutex   // writes to badger
	syncMu       sync.Mutex   // writes the journal
	unwritten    []batch
	spare        []entry.Entry // the memory of a batch that was written
	durableSeq   uint64
	writeMu      sync.Mutex // runs a transaction
	writer       *segment.Writer
	staging      []byte
	counters     counters
	pending      []entry.Entry // committed, and in no batch yet
	pendingBytes int
	lastSeq      uint64 // of the newest batch

	failure    atomic.Pointer[error] // set once nothing more can be made durable
	backlogged atomic.Bool           // writers must wait for the disk
	freed      atomic.Bool           // there is new garbage
	indexStuck atomic.Bool           // the last flush found no room
	repairing  atomic.Bool           // the counts cannot be trusted
	wasteful   atomic.Bool           // writers must wait for compaction
	leftover   atomic.Uint64         // the garbage that the last compaction left
	tally      tally

	syncSoon, syncNow, maintainNow chan struct{}
	stop                           context.CancelFunc
	workers                        sync.WaitGroup
}

// Open opens the store in a directory, and recovers from a crash if there was one.
func Open(path string, opts Options) (*Store, error) {
	s := &Store{
		dir:         disk.Dir{Path: path, Fault: opts.fault},
		readOnly:    opts.ReadOnly,
		log:         opts.Logger,
		stuck:       map[segment.ID]uint64{},
		syncSoon:    make(chan struct{}, 1),
		syncNow:     make(chan struct{}, 1),
		maintainNow: make(chan struct{}, 1),
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	if err := s.lockDir(opts.Create); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s.indexDir = disk.Dir{Path: s.dir.Join("index")}
	s.segments = segment.NewReader(s.segmentDir())
	s.space = &space{dir: s.dir}
	if err := s.open(opts); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), s.closeFiles())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	if !s.readOnly {
		s.freed.Store(true)
		s.workers.Go(func() { s.syncInBackground(ctx) })
		s.workers.Go(func() { s.maintainInBackground(ctx) })
		signal(s.maintainNow)
	}
	return s, nil
}

func (s *Store) open(opts Options) error {
	if err := s.loadFormat(opts.Create); err != nil {
		return err
	}
	return s.recover(opts.Repair)
}

func (s *Store) segmentDir() disk.Dir { return s.dir.Sub("segments") }
func (s *Store) journalDir() disk.Dir { return s.dir.Sub("journal") }

// Close makes everything durable and closes the store. Nothing else may be in progress.
func (s *Store) Close() error {
	s.stop()
	s.workers.Wait()
	var err error
	if !s.readOnly {
		if err = s.Sync(); err == nil {
			s.tidy()
		}
		s.writer.Seal()
		err = errors.Join(err, s.writer.TakeUnsynced().Sync())
	}
	return errors.Join(err, s.closeFiles())
}

func (s *Store) closeFiles() error {
	var err error
	if s.index != nil {
		s.closeIndex()
	}
	if s.indexDir.Path != s.dir.Join("index") {
		err = os.RemoveAll(s.indexDir.Path)
	}
	if s.journal != nil {
		err = errors.Join(err, s.journal.Close())
	}
	s.segments.Close()
	return errors.Join(err, s.lock.Close())
}

// closeIndex loses nothing if it fails: the next Open rebuilds the index.
func (s *Store) closeIndex() {
	if s.index.Written() && !s.readOnly && !s.space.makeRoom(badgerHeadroom) {
		s.log.Warn("no room to close the index; it will be rebuilt")
		return
	}
	if err := s.index.Close(); err != nil {
		s.log.Warn("the index did not close; it will be rebuilt", "error", err)
	}
}

// Writable returns the reason why the store takes no changes, if there is one.
func (s *Store) Writable() error {
	if s.readOnly {
		return syscall.EROFS
	}
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// fail stops all further changes. The cause is not wrapped, since an ENOSPC in
// it would suggest that making room could help.
func (s *Store) fail(cause error) error {
	err := fmt.Errorf("the store takes no more changes until it is opened again: %s: %w", cause.Error(), syscall.EIO)
	if s.failure.CompareAndSwap(nil, &err) {
		s.log.Error("the store takes no more changes until it is opened again", "error", cause)
	}
	return *s.failure.Load()
}

// failOnSync is fail for the error of a sync, and passes any other through.
func (s *Store) failOnSync(err error) error {
	if errors.Is(err, disk.ErrSyncFailed) {
		return s.fail(err)
	}
	return err
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
