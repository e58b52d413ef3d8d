// Package blockstore keeps compressed blocks and an ordered, transactional
// index in a directory.
//
// Blocks are found by id, shared by content and counted. A transaction changes
// the index and the blocks' counts atomically, shows at once, and is durable
// after Sync or within about a second. After a crash the store holds some
// prefix of its transactions.
package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/time/rate"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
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
	// ErrNeedsPassword says that the store is encrypted, and no password was given.
	ErrNeedsPassword = errors.New("the store is encrypted, and needs its password")
	// ErrWrongPassword says that the password opens none of the store's keys.
	ErrWrongPassword = errors.New("wrong password")
	// ErrNotEncrypted says that a password was given for a plain store.
	ErrNotEncrypted = errors.New("the store is not encrypted, but a password was given")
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
	// Password opens an encrypted store, and makes a new one encrypted. A plain
	// store refuses it, so nothing is written in the clear by mistake.
	Password string

	// Access is for the remote of the store's settings.
	Access Access
	// AutoPush has the store push by itself, as often as its settings say.
	AutoPush bool
	// PushGuard, if set, is asked before each push to a directory.
	PushGuard PushGuard

	patience patience
	fault    disk.Fault
	keyCost  crypt.Cost
}

// Store is an open store. It is safe for concurrent use.
type Store struct {
	home
	readOnly bool
	upgraded bool
	log      *slog.Logger
	lease    *lease

	noteCipher *crypt.Cipher

	index    *index.Index
	journal  *journal.Journal
	segments *segment.Reader
	space    *space
	found    findings
	redo     redo // empty once a store that writes is open

	collector collector
	protector protector
	mender    mender
	claims    claims
	link      link
	pusher    pusher
	pushGuard PushGuard // may be nil
	fetcher   fetcher
	shelf     shelf
	mirror    *mirror // nil unless the store is a remote's

	// Locks are taken in the order of these fields, after the shelf's, the protector's and the collector's.
	checkpointMu  sync.Mutex // reads or replaces the checkpoint
	flushMu       sync.Mutex // writes to badger
	syncMu        sync.Mutex // writes the journal
	unwritten     []batch
	spare         []entry.Entry // the memory of a batch that was written
	run           syncRun
	redoBytes     int64 // in the logs since the checkpoint
	durableSeq    uint64
	writeMu       sync.Mutex // runs a transaction
	writer        *segment.Writer
	staging       []byte
	counters      counters
	owed          map[segment.ID]int // the parity that is still to be written
	pending       []entry.Entry      // committed, and in no batch yet
	pendingBytes  int
	batchedBytes  int    // in batches that are not durable
	lastSeq       uint64 // of the newest batch
	changeCounted bool   // the generation has risen since the last push began

	failure    atomic.Pointer[error] // set once nothing more can be made durable
	backlogged atomic.Bool           // writers must wait for the disk
	indexStuck atomic.Bool           // the last flush found no room
	repairing  atomic.Bool           // the counts cannot be trusted
	tally      tally

	syncSoon, syncNow, maintainNow chan struct{}
	life                           context.Context // ends when the store closes
	stop                           context.CancelFunc
	workers                        sync.WaitGroup
}

// Open opens the store in a directory, and recovers from a crash if there was
// one. Unless it is read-only, it upgrades a store of an older format.
func Open(path string, opts Options) (*Store, error) {
	s := newStore(opts)
	if err := s.lockDir(path, opts); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s.start(func() (bool, error) { return s.open(opts) })
}

func newStore(opts Options) *Store {
	s := &Store{
		readOnly:    opts.ReadOnly,
		log:         cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		syncSoon:    make(chan struct{}, 1),
		syncNow:     make(chan struct{}, 1),
		maintainNow: make(chan struct{}, 1),
	}
	s.life, s.stop = context.WithCancel(context.Background())
	s.collector.store, s.mender.store, s.fetcher.store, s.shelf.store = s, s, s, s
	s.shelf.turn = make(chan struct{}, 1)
	s.protector = protector{store: s, wake: make(chan struct{}, 1), made: make(chan madeSidecar, maxMadeSidecars)}
	s.pusher = pusher{store: s, onSchedule: opts.AutoPush, wake: make(chan struct{}, 1), turn: make(chan struct{}, 1)}
	s.pushGuard = opts.PushGuard
	s.link = link{store: s, access: opts.Access, patience: cmp.Or(opts.patience, defaultPatience), limit: rate.NewLimiter(rate.Inf, bucket.Burst)}
	return s
}

// start runs open in a directory that is locked, and then the background work.
// open reports whether the index is one that a crash has left.
func (s *Store) start(open func() (recovered bool, err error)) (*Store, error) {
	s.space = &space{dir: s.dir}
	recovered, err := open()
	if err != nil {
		s.stop()
		return nil, s.named(errors.Join(fmt.Errorf("%s: %w", s.path, err), s.closeFiles()))
	}
	if recovered {
		s.workers.Go(func() { s.scrubIndex(s.life) })
	}
	if !s.readOnly {
		s.collector.freed.Store(true)
		for _, work := range []func(context.Context){s.syncInBackground, s.maintainInBackground, s.protector.run, s.pusher.run} {
			s.workers.Go(func() { work(s.life) })
		}
		signal(s.maintainNow)
	}
	return s, nil
}

func (s *Store) open(opts Options) (recovered bool, err error) {
	version, err := s.loadFormat(opts)
	if err != nil {
		return false, err
	}
	if s.lease, err = s.takeLease(); err != nil {
		return false, err
	}
	if !s.readOnly {
		s.space.fillReserve()
		if err := s.upgrade(version); err != nil {
			return false, err
		}
	}
	s.found.add(s.checkIdentity(!s.readOnly)...)
	return s.recover(opts.Repair)
}

func (s *Store) recover(repair bool) (recovered bool, err error) {
	s.noteCipher = s.secrets.Keys.Cipher("notes", crypt.Salt{})
	s.segments = segment.NewReader(s.segmentDir(), s.secrets, s.saltOf)
	r := recovery{Store: s, repair: repair}
	err = r.run()
	return r.indexRecovered, err
}

// ownsIndex reports whether the store may write the index in its directory.
func (s *Store) ownsIndex() bool { return !s.readOnly || s.mirror != nil }

func (s *Store) segmentDir() disk.Dir { return s.dir.Sub("segments") }
func (s *Store) indexDir() disk.Dir   { return disk.Dir{Path: s.dir.Join("index")} }

// Close makes everything durable and closes the store. Nothing else may be in progress.
func (s *Store) Close() error {
	s.stop()
	s.workers.Wait()
	s.fetcher.loaders.Wait()
	var err error
	if !s.readOnly {
		if err = s.settle(); err == nil {
			s.tidy()
		}
		s.writer.Seal()
		rest, _ := s.writer.TakeUnsynced(false)
		err = errors.Join(err, rest.Sync())
	}
	return s.named(errors.Join(err, s.closeFiles()))
}

func (s *Store) closeFiles() error {
	var err error
	closeDir := s.lock.Close
	if s.index != nil {
		var left bool
		if left, err = s.closeIndex(); left {
			closeDir = s.unlockForBadger
		}
	}
	if s.journal != nil {
		err = errors.Join(err, s.journal.Close())
	}
	if s.segments != nil {
		s.segments.Close()
	}
	if s.mirror != nil && s.mirror.temporary {
		err = errors.Join(err, os.RemoveAll(s.path))
	}
	return errors.Join(err, s.lease.release(), closeDir())
}

// closeIndex loses nothing if badger fails: the next Open recovers the index. It reports whether badger is left running.
func (s *Store) closeIndex() (left bool, err error) {
	ix, dir := s.index, s.index.Dir()
	if left = ix.Written() && !s.readOnly && !s.space.makeRoom(badgerHeadroom); left {
		s.log.Warn("no room to close the index")
	} else {
		s.warn("the index did not close", ix.Close())
	}
	if dir.Path != s.indexDir().Path {
		return false, os.RemoveAll(dir.Path)
	} else if ix.Status().Damaged && s.ownsIndex() {
		s.warn("the index was not marked as damaged", index.Distrust(dir))
	}
	return left || ix.Abandoned(), nil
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
	cause = s.named(cause)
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
	return s.named(err)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
