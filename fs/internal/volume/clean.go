package volume

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// cleanDelay lets the files of one rm -r be deleted together.
const cleanDelay = 500 * time.Millisecond

// roomDelay is how long cleaning rests when the disk is too full for it.
const roomDelay = 10 * time.Second

func (v *Volume) cleanInBackground(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.cleanSoon:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(cleanDelay):
		}
		if err := v.clean(ctx); !errors.Is(err, syscall.ENOSPC) {
			v.warn("deleted files were not freed", err)
		} else {
			v.awaitRoomToClean(ctx)
			signal(v.cleanSoon)
		}
	}
}

// awaitRoomToClean returns early if the store has shrunk its journal and index, or there is more to clean.
func (v *Volume) awaitRoomToClean(ctx context.Context) {
	due, tick := time.After(roomDelay), time.NewTicker(cleanDelay)
	defer tick.Stop()
	for before := v.store.Stats().MetadataBytes; v.store.Stats().MetadataBytes > before-worthAnotherRound; {
		select {
		case <-ctx.Done():
			return
		case <-due:
			return
		case <-v.cleanSoon:
			return
		case <-tick.C:
		}
	}
}

// clean frees the files that have no name and no holder, finishes truncations,
// and frees what only deleted snapshots held. It can stop at any point, and it
// lets others in between its steps.
func (v *Volume) clean(ctx context.Context) error {
	return v.cleanUntil(ctx, thorough, func() bool { return false })
}

// effort says whether cleaning on a full disk may look through all that was deleted.
type effort bool

const brief, thorough effort = false, true

func (v *Volume) cleanUntil(ctx context.Context, how effort, enough func() bool) error {
	stopped := func() bool { return ctx.Err() != nil || enough() }
	failure := v.finishAll(stopped)
	var err error
	for more := true; more && err == nil && !stopped(); {
		more, err = v.cleanStep(func() (bool, error) { return v.sweeper.Step(v.store) })
	}
	if how == thorough && errors.Is(errors.Join(err, failure), syscall.ENOSPC) && !stopped() {
		if byBlockErr := v.freeByBlock(stopped); byBlockErr != nil {
			err = byBlockErr
		}
	}
	if err = cmp.Or(err, failure, ctx.Err()); err != nil || enough() {
		v.orphans.Store(true)
	}
	return err
}

func (v *Volume) cleanStep(step func() (more bool, err error)) (bool, error) {
	v.cleanMu.Lock()
	defer v.cleanMu.Unlock()
	// A tree that is half restored is no guide to what is unused.
	if v.restoring.Load() != 0 {
		return false, nil
	}
	return step()
}

func (v *Volume) finishAll(stopped func() bool) (failure error) {
	v.orphans.Store(false)
	for after := catalog.Ino(0); !stopped(); {
		var inos []catalog.Ino
		// In a transaction, this waits for the one that asked for cleaning.
		err := catalog.Update(v.store, func(tx *catalog.Tx) (err error) {
			inos, err = tx.Unfinished(after, 256)
			return err
		})
		if err != nil || len(inos) == 0 {
			return cmp.Or(err, failure)
		}
		// One file that cannot be freed must not keep the others.
		for _, after = range inos {
			if err := v.finish(ID(after), stopped); failure == nil {
				failure = err
			}
		}
	}
	return failure
}

func (v *Volume) finish(id ID, stopped func() bool) (err error) {
	f := v.useFile(id)
	defer v.dropFile(f)
	for more := true; more && err == nil && !stopped(); {
		more, err = v.cleanStep(f.finishStep)
	}
	return err
}

// finishStep needs cleanMu. On a full disk, it passes over the slots whose
// removal would free nothing, since those behind them may.
func (f *file) finishStep() (more bool, err error) {
	next, err := f.finishSome(0)
	if !errors.Is(err, syscall.ENOSPC) || next == catalog.NoEnd {
		delete(f.v.passed, f.id)
		return next != catalog.NoEnd, err
	}
	if next = max(next, f.v.passed[f.id]); next == catalog.NoEnd {
		return false, err
	}
	if next, err = f.finishSome(next); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return false, err
	}
	f.v.passed[f.id] = next
	return true, nil
}

// finishSome starts at a block, and returns the one to go on from, even if there was no room.
func (f *file) finishSome(first int64) (next int64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	ino, doomed, next := f.id.ino(), false, catalog.NoEnd
	err = catalog.Housekeep(f.v.store, func(tx *catalog.Tx) error {
		n, err := tx.Inode(ino)
		if isOwn(err, syscall.ESTALE) {
			return tx.SetUnfinished(ino, false)
		} else if err != nil {
			return err
		}
		if doomed = n.Links == 0 && !f.v.isHeld(f.id); doomed {
			n.Size = 0
			if err := tx.Bury(ino); err != nil {
				return err
			}
		} else if n.Links == 0 {
			// The last Release may have come since isHeld, and found orphans unset.
			if f.v.orphans.Store(true); !f.v.isHeld(f.id) {
				signal(f.v.cleanSoon)
			}
		}
		if doomed || n.Trimming {
			if next, err = tx.ClearSlots(ino, &n, max(first, catalog.BlockCount(n.Size)), catalog.NoEnd); err != nil {
				return err
			}
			n.Trimming = first > 0 || next != catalog.NoEnd
		}
		if n.Trimming || !doomed {
			return tx.PutInode(ino, &n)
		}
		return deleteInode(tx, ino, &n)
	})
	if doomed && err == nil {
		f.forgetAll()
	}
	return next, err
}

func deleteInode(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) error {
	if n.HasXattrs {
		names, err := tx.XattrNames(ino)
		for i := 0; i < len(names) && err == nil; i++ {
			err = tx.PutXattr(ino, names[i], nil)
		}
		if err != nil {
			return err
		}
	}
	return tx.PutInode(ino, nil)
}
