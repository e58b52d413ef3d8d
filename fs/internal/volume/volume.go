// Package volume is the filesystem proper: inodes, directories, file contents
// and snapshots, addressed by inode id. It checks no permissions. Where ext4
// would return an errno, it returns the same.
package volume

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
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// ID names an inode of the live tree or of a snapshot. It never changes.
type ID uint64

const (
	// Root is the top directory of the live tree.
	Root = ID(catalog.Root)
	// snapshotsID is the directory of snapshots, which is not stored.
	snapshotsID = ID(catalog.MaxIno)
)

func makeID(snapshot catalog.SnapshotID, ino catalog.Ino) ID {
	return ID(snapshot)<<catalog.InoBits | ID(ino)
}

func (id ID) ino() catalog.Ino             { return catalog.Ino(id) & catalog.MaxIno }
func (id ID) snapshot() catalog.SnapshotID { return catalog.SnapshotID(id >> catalog.InoBits) }

// Frozen reports whether id lies outside the live tree, and so cannot be changed.
func (id ID) Frozen() bool { return id >= snapshotsID }

// Options say how to open a volume.
type Options struct {
	Create    bool        // make the store if its directory is missing or empty
	ReadOnly  bool        // leave the store untouched
	Codec     codec.Codec // for new files whose directory names none; 0 is RDC
	Logger    *slog.Logger
	Password  string
	Access    blockstore.Access
	AutoPush  bool
	PushGuard blockstore.PushGuard
}

// Volume is an open volume. It is safe for concurrent use.
type Volume struct {
	*shared
	givenUp func() bool // ends this caller's waits for the remote; may be nil
}

// shared is what all callers of a volume have in common.
//
// Locks are taken in this order: cleanMu, gate, a file's, the store's.
type shared struct {
	store    *blockstore.Store
	readOnly bool
	codec    codec.Codec
	log      *slog.Logger
	front    atomic.Pointer[Cache]
	damage   damageLog

	snapshots snapshotList
	begun     begunBlocks
	trails    trails
	impatient atomic.Bool // nobody is to wait for an upload
	// restoring is the snapshot that the live tree is on its way back to, and reads as meanwhile.
	restoring atomic.Uint64

	cleanMu sync.Mutex // takes one step of cleaning
	sweeper catalog.Sweeper
	passed  map[ID]int64 // how far cleaning has looked into the files that wait for room
	byBlock blockRound
	// gate is shared by all that makes blocks dirty, so that a snapshot can stop it.
	gate sync.RWMutex

	filesMu sync.Mutex
	files   map[ID]*file

	holdsMu sync.Mutex
	holds   map[ID]holdGroup
	orphans atomic.Bool // some inode may be waiting for its last Release

	dirtyBlocks atomic.Int64
	flushFails  atomic.Bool   // in the background, the last time
	smallWrites atomic.Uint64 // into dirty blocks, ever
	admitted    atomic.Int64  // bytes of the writes in progress

	flushSoon, flushNow, cleanSoon chan struct{}
	stop                           context.CancelFunc
	workers                        sync.WaitGroup
}

// Open opens the volume in a store, and finishes what a crash interrupted.
func Open(path string, opts Options) (*Volume, error) {
	if opts.Codec != 0 && !opts.Codec.Valid() {
		return nil, fmt.Errorf("there is no codec %d", opts.Codec)
	}
	store, err := blockstore.Open(path, blockstore.Options{
		Create: opts.Create, ReadOnly: opts.ReadOnly, Logger: opts.Logger, Password: opts.Password, Access: opts.Access, AutoPush: opts.AutoPush,
		PushGuard: opts.PushGuard,
	})
	if err != nil {
		return nil, err
	}
	return Over(store, opts)
}

// Over is Open for a store that is open, which it takes over even if it fails.
func Over(store *blockstore.Store, opts Options) (*Volume, error) {
	log := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	v := &Volume{shared: &shared{
		store: store, readOnly: opts.ReadOnly, codec: cmp.Or(opts.Codec, codec.RDC), log: log,
		files: map[ID]*file{}, holds: map[ID]holdGroup{}, passed: map[ID]int64{},
		flushSoon: make(chan struct{}, 1), flushNow: make(chan struct{}, 1), cleanSoon: make(chan struct{}, 1),
	}}
	if err := v.prepare(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", store.Path(), err), store.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	v.stop = stop
	if !v.readOnly {
		v.workers.Go(func() { v.flushInBackground(ctx) })
		v.workers.Go(func() { v.cleanInBackground(ctx) })
		signal(v.cleanSoon)
	}
	return v, nil
}

func (v *Volume) prepare() error {
	state, err := v.state()
	switch {
	case err != nil:
		return err
	case state.Restoring == catalog.Live && state.NextIno != catalog.Root:
		return nil
	case state.Restoring != catalog.Live && v.readOnly:
		v.restoring.Store(uint64(state.Restoring))
		return nil
	case state.Restoring != catalog.Live:
		v.log.Warn("finishing a restore that was interrupted")
		err := catalog.FinishRestore(context.Background(), v.store, func(int64) {})
		if errors.Is(err, syscall.ENOSPC) {
			return fmt.Errorf("a restore needs more room on the disk to finish, and until then the volume can only be read: %w", syscall.ENOSPC)
		}
		return err
	case v.readOnly:
		return errors.New("the volume has work to finish; mount it once for writing")
	}
	err = catalog.Update(v.store, func(tx *catalog.Tx) error {
		now := time.Now()
		tx.State.NextIno++
		return tx.PutInode(catalog.Root, &catalog.Inode{
			Mode: syscall.S_IFDIR | 0o755, Links: 2, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
			Parent: catalog.Root, Atime: now, Mtime: now, Ctime: now, Btime: now,
		})
	})
	if err != nil {
		return err
	}
	return v.store.Sync()
}

func (v *Volume) state() (state catalog.State, err error) {
	err = v.read(Root, func(tree *catalog.Tree) error {
		state, err = tree.ReadState()
		return err
	})
	return state, err
}

// closePatience bounds the deleting that Close does. The next Open goes on with it.
const closePatience = 5 * time.Second

// Close makes everything durable and closes the store. Nothing else may be in progress.
func (v *Volume) Close() error {
	v.stop()
	v.workers.Wait()
	v.damage.wait()
	if v.readOnly {
		return v.store.Close()
	}
	// Data first, since deleting can take a while. A failure shows again below.
	v.warn("written data is not durable yet", v.Sync())
	clear(v.holds)
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	if err := v.clean(ctx); !errors.Is(err, syscall.ENOSPC) {
		v.warn("deleted files were not freed", err)
	}
	flushErr := v.flushAll()
	return errors.Join(flushErr, v.store.Close())
}

// Store returns the store beneath the volume.
func (v *Volume) Store() *blockstore.Store { return v.store }

// ReadOnly reports whether the volume takes no changes.
func (v *Volume) ReadOnly() bool { return v.readOnly }

// read runs fn on the tree that id lies in.
func (v *Volume) read(id ID, fn func(*catalog.Tree) error) error {
	if target := v.restoring.Load(); target != 0 && id.snapshot() == catalog.Live {
		id = makeID(catalog.SnapshotID(target), id.ino())
	}
	return v.store.View(func(view *blockstore.View) error {
		if v.givenUp != nil {
			view = view.Until(v.givenUp)
		}
		tree, err := treeOf(view, id)
		if err != nil {
			return err
		}
		return fn(tree)
	})
}

func treeOf(view *blockstore.View, id ID) (*catalog.Tree, error) {
	tree := catalog.NewTree(view, id.snapshot())
	if id.snapshot() != catalog.Live {
		if exists, err := tree.HasSnapshot(id.snapshot()); !exists {
			return nil, cmp.Or(err, error(syscall.ESTALE))
		}
	}
	return tree, nil
}

// change runs edit on an inode in a transaction, and stores the result.
func (v *Volume) change(id ID, edit func(*catalog.Tx, *catalog.Inode) error) error {
	if err := v.Writable(id); err != nil {
		return err
	}
	return catalog.Update(v.store, func(tx *catalog.Tx) error {
		return tx.EditInode(id.ino(), func(n *catalog.Inode) error { return edit(tx, n) })
	})
}

// Writable returns EROFS if any of the inodes cannot be changed.
func (v *Volume) Writable(ids ...ID) error {
	for _, id := range ids {
		if v.readOnly || id.Frozen() {
			return syscall.EROFS
		}
	}
	return nil
}

func (v *Volume) warn(what string, err error) {
	if err != nil && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
		v.log.Warn(what, "error", err)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
