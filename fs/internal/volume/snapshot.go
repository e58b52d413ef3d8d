package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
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

// SnapshotsAndHolds is Snapshots, and says which of them are held.
func (v *Volume) SnapshotsAndHolds() (all []catalog.Snapshot, held map[catalog.SnapshotID]bool, err error) {
	err = v.read(Root, func(tree *catalog.Tree) error {
		if all, err = v.snapshots.list(tree); err == nil {
			held, err = tree.HeldSnapshots()
		}
		return err
	})
	return all, held, err
}

// Totals sums up the live tree.
func (v *Volume) Totals() (catalog.Totals, error) {
	state, err := v.state()
	return state.Totals, err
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

// findSnapshots returns each snapshot once, oldest first, or an error for each name that has none.
func (v *Volume) findSnapshots(tree *catalog.Tree, names []string) ([]catalog.Snapshot, error) {
	found, errs := make([]catalog.Snapshot, len(names)), make([]error, len(names))
	for i, name := range names {
		found[i], errs[i] = v.findSnapshot(tree, name)
	}
	slices.SortFunc(found, func(a, b catalog.Snapshot) int { return cmp.Compare(a.ID, b.ID) })
	return slices.CompactFunc(found, func(a, b catalog.Snapshot) bool { return a.ID == b.ID }), joinOnOneLine(errs)
}

// joinOnOneLine keeps errors apart even where only their text travels.
func joinOnOneLine(errs []error) (all error) {
	for _, err := range errs {
		if all != nil && err != nil {
			err = fmt.Errorf("%w; %w", all, err)
		}
		all = cmp.Or(err, all)
	}
	return all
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

// createNumbered adds a number to a name that is taken.
func (v *Volume) createNumbered(tx *catalog.Tx, name string) (catalog.Snapshot, error) {
	snapshot, err := v.createSnapshot(tx, name)
	for n := 2; errors.Is(err, syscall.EEXIST); n++ {
		snapshot, err = v.createSnapshot(tx, fmt.Sprintf("%s-%d", name, n))
	}
	return snapshot, err
}

// atRest runs a transaction at a moment when no block is dirty, and makes it
// durable, with parity for all data so far.
func (v *Volume) atRest(change func(*catalog.Tx) error) error {
	if err := v.withWritersStopped(change); err != nil {
		return err
	}
	return v.store.Protect()
}

func (v *Volume) withWritersStopped(change func(*catalog.Tx) error) error {
	// Most of the work is done before that.
	if err := v.flushAll(); err != nil {
		return err
	}
	thaw, err := v.cache().Freeze()
	defer thaw()
	if err != nil {
		return err
	}
	v.gate.Lock()
	defer v.gate.Unlock()
	if err := v.flushAll(); err != nil {
		return err
	}
	return catalog.Update(v.store, change)
}

// CreateSnapshot durably records the live tree as it is now.
func (v *Volume) CreateSnapshot(name string) (catalog.Snapshot, error) {
	return v.takeSnapshot(name, v.createSnapshot)
}

// CreateNumberedSnapshot is CreateSnapshot, and adds a number to a name that is taken.
func (v *Volume) CreateNumberedSnapshot(name string) (catalog.Snapshot, error) {
	return v.takeSnapshot(name, v.createNumbered)
}

func (v *Volume) takeSnapshot(name string, create func(*catalog.Tx, string) (catalog.Snapshot, error)) (snapshot catalog.Snapshot, err error) {
	if checkName(name) != nil {
		return snapshot, snapshotError{
			fmt.Sprintf("%q cannot name a snapshot: use a file name of up to 255 bytes, without a slash", name),
			syscall.EINVAL,
		}
	}
	if err := v.checkRoom(0); err != nil {
		return snapshot, err
	}
	err = v.atRest(func(tx *catalog.Tx) error {
		snapshot, err = create(tx, name)
		return err
	})
	v.cache().ForgetName(snapshotsID, cmp.Or(snapshot.Name, name))
	return snapshot, err
}

// DeleteSnapshot durably removes all of the named snapshots, or none. What only
// they had is freed in the background.
func (v *Volume) DeleteSnapshot(names ...string) error {
	err := catalog.Update(v.store, func(tx *catalog.Tx) error {
		snapshots, err := v.findSnapshots(&tx.Tree, names)
		if err != nil {
			return err
		}
		errs := make([]error, len(snapshots))
		for i, s := range snapshots {
			if errs[i] = tx.DeleteSnapshot(s.ID); isOwn(errs[i], syscall.EBUSY) {
				errs[i] = snapshotError{fmt.Sprintf("the snapshot %q is held: release it first", s.Name), syscall.EBUSY}
			}
		}
		return joinOnOneLine(errs)
	})
	if err != nil {
		return err
	}
	for _, name := range names {
		v.cache().ForgetName(snapshotsID, name)
	}
	signal(v.cleanSoon)
	return v.store.Sync()
}

// SetHeld durably holds or releases all of the named snapshots, or none, and returns them.
// It asks for no room, since a full volume may need a release before it can be emptied.
func (v *Volume) SetHeld(held bool, names ...string) (snapshots []catalog.Snapshot, err error) {
	err = catalog.Update(v.store, func(tx *catalog.Tx) error {
		if snapshots, err = v.findSnapshots(&tx.Tree, names); err != nil {
			return err
		}
		for _, s := range snapshots {
			tx.SetHeld(s.ID, held)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return snapshots, v.store.Sync()
}

// checkRoomToRestore refuses to begin what could not end, since nothing can be deleted until it has.
func (v *Volume) checkRoomToRestore(ctx context.Context, name string) error {
	const copies = 3 // in the journal, in the index, and the room to rewrite those
	if v.available() > 2*copies*v.store.Stats().MetadataBytes+roomToBuffer {
		return v.checkRoom(0)
	}
	var cost int64
	err := v.read(Root, func(tree *catalog.Tree) error {
		target, err := v.findSnapshot(tree, name)
		if err == nil {
			cost, err = catalog.RestoreCost(ctx, tree.Blocks(), target.ID)
		}
		return err
	})
	if err != nil {
		return err
	}
	if err = v.checkRoom(copies * cost); isOwn(err, syscall.ENOSPC) {
		return fmt.Errorf("the restore needs %d MiB free in the volume: %w", copies*cost>>20+1, err)
	}
	return err
}

// Restore saves the live tree as a new snapshot, which it returns, and makes
// the tree equal to the named one, which it reads as from then on. If that is
// stopped, the next Open for writing finishes it. Nothing else may change the
// volume meanwhile, and no file may be held.
func (v *Volume) Restore(ctx context.Context, name string, progress func(inodes int64)) (saved catalog.Snapshot, err error) {
	if err := v.checkRoomToRestore(ctx, name); err != nil {
		return saved, err
	} else if err := ctx.Err(); err != nil {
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
		saved, err = v.createNumbered(tx, "before-restore-"+time.Now().UTC().Format("20060102T150405Z"))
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
