package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Snapshot describes a snapshot.
type Snapshot struct {
	Name string    `json:"name"`
	Time time.Time `json:"time"`
	// Inodes counts its files, of every type.
	Inodes int64 `json:"inodes"`
	// LogicalBytes is the sum of its regular files' sizes.
	LogicalBytes int64 `json:"logical_bytes"`
	// StoredBytes is what those files take after compression, with no allowance for sharing.
	StoredBytes int64 `json:"stored_bytes"`
}

func describeSnapshot(s catalog.Snapshot) Snapshot {
	return Snapshot{
		Name: s.Name, Time: s.Time, Inodes: int64(s.Inodes),
		LogicalBytes: int64(min(s.Logical, math.MaxInt64)), StoredBytes: int64(s.Stored),
	}
}

var (
	createSnapshotOperation = define("snapshot create", func(j *job, name string) (Snapshot, error) {
		if err := j.awaitKernel(); err != nil {
			return Snapshot{}, err
		}
		s, err := j.volume.CreateSnapshot(name)
		return describeSnapshot(s), err
	})
	deleteSnapshotOperation = define("snapshot delete", func(j *job, names []string) (nothing, error) {
		for _, name := range names {
			if err := errors.Join(j.ctx.Err(), j.volume.DeleteSnapshot(name)); err != nil {
				return false, err
			}
		}
		return false, nil
	})
	listSnapshotsOperation = define("snapshot list", func(j *job, _ nothing) ([]Snapshot, error) {
		all, err := j.volume.Snapshots()
		described := make([]Snapshot, len(all))
		for i, s := range all {
			described[i] = describeSnapshot(s)
		}
		return described, err
	})
	restoreOperation = define("snapshot restore", func(j *job, name string) (Snapshot, error) {
		if j.mountpoint != "" {
			return Snapshot{}, fmt.Errorf("restore needs the volume unmounted: run 'rdcfs umount %s', then restore its store, %s",
				j.mountpoint, j.storePath)
		}
		saved, err := j.volume.Restore(j.ctx, name, func(inodes int64) {
			if j.readers == nil { // from here on, the volume reads as restored
				j.admitReaders()
			}
			j.progress(Progress{Files: inodes})
		})
		if errors.Is(err, context.Canceled) && saved.Name != "" {
			j.skipped(j.storePath, "the volume reads as restored, and the next command that changes it finishes the work")
		}
		return describeSnapshot(saved), err
	})
	writing = request{access: access{write: true}}
)

// CreateSnapshot durably records a volume's tree as it is now, with the writes
// that the kernel is still caching.
func CreateSnapshot(ctx context.Context, volume, name string) (Snapshot, error) {
	return createSnapshotOperation.call(ctx, volume, writing, name)
}

// DeleteSnapshot removes a snapshot. What it alone held is freed in the background.
func DeleteSnapshot(ctx context.Context, volume, name string) error {
	_, err := deleteSnapshotOperation.call(ctx, volume, writing, []string{name})
	return err
}

// ListSnapshots returns a volume's snapshots, oldest first.
func ListSnapshots(ctx context.Context, volume string) ([]Snapshot, error) {
	return listSnapshotsOperation.call(ctx, volume, request{}, false)
}

// RestoreSnapshot returns the tree of an unmounted volume to a snapshot. It
// first saves the present tree as another snapshot, which it returns. If ctx
// ends once it has begun, the volume reads as restored all the same, and whatever
// next opens it for writing finishes the work.
func RestoreSnapshot(ctx context.Context, volume, name string, w Watcher) (saved Snapshot, err error) {
	return restoreOperation.call(ctx, volume, request{access: writing.access, watcher: w}, name)
}
