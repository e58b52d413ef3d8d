package volume

import (
	"context"
	"fmt"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/diff"
)

// Diff visits the paths at which a snapshot differs from another, or if that
// has no name, from the live tree as it is now.
func (v *Volume) Diff(ctx context.Context, before, after string, visit func(mark byte, path string) error) error {
	names := []string{before, after}
	if after == "" {
		if err := v.flushAll(); err != nil {
			return err
		}
		names = names[:1]
	}
	ids := [2]catalog.SnapshotID{1: catalog.SnapshotID(v.restoring.Load())}
	err := v.store.View(func(view *blockstore.View) (err error) {
		for i, name := range names {
			snapshot, err := v.findSnapshot(catalog.NewTree(view, catalog.Live), name)
			if ids[i] = snapshot.ID; err != nil {
				return err
			}
		}
		return diff.Trees(ctx, catalog.NewTree(view, ids[0]), catalog.NewTree(view, ids[1]), visit)
	})
	// The view keeps a deleted snapshot's records, but not its blocks.
	for i := 0; i < len(names) && err == nil; i++ {
		if _, err = v.Attr(makeID(ids[i], catalog.Root)); isOwn(err, syscall.ESTALE) {
			return snapshotError{fmt.Sprintf("the snapshot %q was deleted meanwhile", names[i]), syscall.ESTALE}
		}
	}
	return err
}
