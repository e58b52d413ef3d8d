package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Snapshots lists the snapshots, oldest first. The list must not be changed.
func (v *Volume) Snapshots() (all []catalog.Snapshot, err error) {
	err = v.read(Root, func(tree *catalog.Tree) error {
		all, err = v.snapshots.list(tree)
		return err
	})
	return all, err
}

func (v *Volume) snapshotsAttr() (Attr, error) {
	root, err := v.storedAttr(Root)
	all, listErr := v.Snapshots()
	n := catalog.Inode{
		Mode: syscall.S_IFDIR | 0o555, Links: 2 + uint32(len(all)), UID: root.UID, GID: root.GID, Parent: catalog.Root,
		Atime: root.Atime, Mtime: root.Atime, Ctime: root.Atime,
	}
	if len(all) > 0 {
		n.Mtime, n.Ctime = all[len(all)-1].Time, all[len(all)-1].Time
	}
	return Attr{ID: snapshotsID, Inode: n}, cmp.Or(err, listErr)
}

// snapshotError is an errno with a message that names the snapshot.
type snapshotError struct {
	message string
	errno   syscall.Errno
}

func (e snapshotError) Error() string { return e.message }
func (e snapshotError) Unwrap() error { return e.errno }

func (v *Volume) findSnapshot(tree *catalog.Tree, name string) (catalog.Snapshot, error) {
	snapshot, err := v.snapshots.find(tree, name)
	if errors.Is(err, syscall.ENOENT) {
		err = snapshotError{fmt.Sprintf("there is no snapshot %q", name), syscall.ENOENT}
	}
	return snapshot, err
}

// SnapshotRoot describes the top directory of a snapshot.
func (v *Volume) SnapshotRoot(name string) (Attr, error) {
	var snapshot catalog.Snapshot
	err := v.read(Root, func(tree *catalog.Tree) (err error) {
		snapshot, err = v.findSnapshot(tree, name)
		return err
	})
	if err != nil {
		return Attr{}, err
	}
	return v.Attr(makeID(snapshot.ID, catalog.Root))
}

func (v *Volume) createSnapshot(tx *catalog.Tx, name string) (catalog.Snapshot, error) {
	if _, err := v.snapshots.find(&tx.Tree, name); err == nil {
		return catalog.Snapshot{}, snapshotError{fmt.Sprintf("there is a snapshot %q already", name), syscall.EEXIST}
	} else if !errors.Is(err, syscall.ENOENT) {
		return catalog.Snapshot{}, err
	}
	return tx.CreateSnapshot(name, time.Now())
}

// atRest runs a transaction at a moment when no block is dirty, and makes it
// durable, with parity for all data so far.
func (v *Volume) atRest(change func(*catalog.Tx) error) error {
	// Most of the work is done before writers are stopped.
	if err := v.flushAll(); err != nil {
		return err
	}
	v.gate.Lock()
	err := v.flushAll()
	if err == nil {
		err = catalog.Update(v.store, change)
	}
	v.gate.Unlock()
	if err != nil {
		return err
	}
	return v.store.Protect()
}

// CreateSnapshot durably records the live tree as it is now.
func (v *Volume) CreateSnapshot(name string) (snapshot catalog.Snapshot, err error) {
	if checkName(name) != nil {
		return snapshot, snapshotError{
			fmt.Sprintf("%q cannot name a snapshot: use a file name of up to 255 bytes, without a slash", name),
			syscall.EINVAL,
		}
	}
	if err := v.checkRoom(0); err != nil {
		return snapshot, err
	}
	defer v.NameChanged(snapshotsID, name)
	err = v.atRest(func(tx *catalog.Tx) error {
		snapshot, err = v.createSnapshot(tx, name)
		return err
	})
	return snapshot, err
}

// DeleteSnapshot durably removes a snapshot. What it alone held is freed in the background.
func (v *Volume) DeleteSnapshot(name string) error {
	err := catalog.Update(v.store, func(tx *catalog.Tx) error {
		snapshot, err := v.findSnapshot(&tx.Tree, name)
		if err != nil {
			return err
		}
		return tx.DeleteSnapshot(snapshot.ID)
	})
	if err != nil {
		return err
	}
	v.NameChanged(snapshotsID, name)
	signal(v.cleanSoon)
	return v.store.Sync()
}

// Restore saves the live tree as a new snapshot, which it returns, and makes
// the tree equal to the named one, which it reads as from then on. If that is
// stopped, the next Open for writing finishes it. Nothing else may change the
// volume meanwhile, and no file may be held.
func (v *Volume) Restore(ctx context.Context, name string, progress func(inodes int64)) (saved catalog.Snapshot, err error) {
	if err := cmp.Or(v.checkRoom(0), ctx.Err()); err != nil {
		return saved, err
	}
	v.cleanMu.Lock()
	defer v.cleanMu.Unlock()
	defer signal(v.cleanSoon)
	err = v.atRest(func(tx *catalog.Tx) error {
		target, err := v.findSnapshot(&tx.Tree, name)
		if err != nil {
			return err
		}
		tx.State.Restoring = target.ID
		base := "before-restore-" + time.Now().UTC().Format("20060102T150405Z")
		saved, err = v.createSnapshot(tx, base)
		for n := 2; errors.Is(err, syscall.EEXIST); n++ {
			saved, err = v.createSnapshot(tx, fmt.Sprintf("%s-%d", base, n))
		}
		return err
	})
	state, stateErr := v.state()
	if v.restoring.Store(uint64(state.Restoring)); err != nil || stateErr != nil {
		return saved, cmp.Or(err, stateErr)
	}
	if err := catalog.FinishRestore(ctx, v.store, progress); err != nil {
		return saved, err
	}
	v.restoring.Store(0)
	return saved, v.store.Sync()
}
