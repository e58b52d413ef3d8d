package fsck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// repairSnapshots keeps the slots that a store has lost from reading as holes
// in its snapshots. It walks each whole, so it runs only after such a loss.
func repairSnapshots(ctx context.Context, store *blockstore.Store) (found []blockstore.Finding, err error) {
	err = store.View(func(view *blockstore.View) error {
		snapshots, err := catalog.NewTree(view, catalog.Live).Snapshots()
		for i := 0; i < len(snapshots) && err == nil; i++ {
			var files int
			if files, err = repairSnapshot(ctx, store, view, snapshots[i].ID); files > 0 {
				problem := fmt.Sprintf("in the snapshot %q, each of %d files %s", snapshots[i].Name, files, lostSlots)
				found = append(found, blockstore.Finding{Problem: problem, Repaired: true})
			}
		}
		return err
	})
	return found, err
}

func repairSnapshot(ctx context.Context, store *blockstore.Store, view *blockstore.View, id catalog.SnapshotID) (files int, err error) {
	tree := catalog.NewTree(view, id)
	ino, err := tree.NextIno(0)
	for ; ino != 0 && err == nil; ino, err = tree.NextIno(ino) {
		n, err := tree.Inode(ino)
		if errors.Is(err, syscall.ESTALE) {
			continue // all of it reads as an error
		}
		stored, _, sumErr := sumSlots(tree, ino)
		if err = cmp.Or(err, sumErr, ctx.Err()); err == nil && stored != n.Stored && n.Links > 0 {
			var marked int
			marked, err = distrustHoles(store, id, ino)
			files += min(marked, 1)
		}
		if err != nil {
			return files, err
		}
	}
	return files, err
}
