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
		v.warn("deleted files were not freed", v.clean(ctx))
	}
}

// clean frees the files that have no name and no holder, finishes truncations,
// and frees what only deleted snapshots held. It can stop at any point.
func (v *Volume) clean(ctx context.Context) error {
	v.cleanMu.Lock()
	defer v.cleanMu.Unlock()
	// A tree that is half restored is no guide to what is unused.
	if state, err := v.state(); err != nil || state.Restoring != catalog.Live {
		return err
	}
	v.orphans.Store(false)
	var failure error
	for after := catalog.Ino(0); ; {
		var inos []catalog.Ino
		// In a transaction, this waits for the one that asked for cleaning.
		err := catalog.Update(v.store, func(tx *catalog.Tx) (err error) {
			inos, err = tx.Unfinished(after, 256)
			return err
		})
		// One file that cannot be freed must not keep the others.
		for i := 0; i < len(inos) && ctx.Err() == nil; i++ {
			failure, after = cmp.Or(failure, v.finish(ctx, ID(inos[i]))), inos[i]
		}
		if err = cmp.Or(err, ctx.Err()); err == nil && len(inos) == 0 {
			err = catalog.Sweep(ctx, v.store)
		} else if err == nil {
			continue
		}
		if err = cmp.Or(err, failure); err != nil {
			v.orphans.Store(true)
		}
		return err
	}
}

func (v *Volume) finish(ctx context.Context, id ID) (err error) {
	f := v.useFile(id)
	defer v.dropFile(f)
	for more := true; more && err == nil; {
		more, err = f.finishSome()
		err = cmp.Or(err, ctx.Err())
	}
	return err
}

func (f *file) finishSome() (more bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	ino, doomed := f.id.ino(), false
	err = catalog.Update(f.v.store, func(tx *catalog.Tx) error {
		n, err := tx.Inode(ino)
		if errors.Is(err, syscall.ESTALE) {
			return tx.SetUnfinished(ino, false)
		} else if err != nil {
			return err
		}
		if doomed = n.Links == 0 && !f.v.isHeld(f.id); doomed {
			n.Size = 0
		} else if n.Links == 0 {
			// The last Release may have come since isHeld, and found orphans unset.
			if f.v.orphans.Store(true); !f.v.isHeld(f.id) {
				signal(f.v.cleanSoon)
			}
		}
		if doomed || n.Trimming {
			if err := trim(tx, ino, &n); err != nil {
				return err
			}
		}
		if more = n.Trimming; more || !doomed {
			return tx.PutInode(ino, &n)
		}
		return deleteInode(tx, ino, &n)
	})
	if doomed && err == nil {
		f.forgetAll()
	}
	return more, err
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
