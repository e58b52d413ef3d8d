package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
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
	// Held says that it cannot be deleted.
	Held bool `json:"held"`
}

func describeSnapshot(s catalog.Snapshot) Snapshot {
	return Snapshot{
		Name: s.Name, Time: s.Time, Inodes: int64(s.Inodes),
		LogicalBytes: int64(min(s.Logical, math.MaxInt64)), StoredBytes: int64(s.Stored),
	}
}

var (
	createSnapshotOperation = define("snapshot create", func(j *job, name string) (Snapshot, error) {
		s, err := j.volume.CreateSnapshot(name)
		return describeSnapshot(s), err
	})
	createDatedOperation = define("a snapshot without a name", func(j *job, name string) (Snapshot, error) {
		s, err := j.volume.CreateNumberedSnapshot(name)
		return describeSnapshot(s), err
	})
	deleteSnapshotOperation = define("snapshot delete", func(j *job, names []string) (nothing, error) {
		return false, j.volume.DeleteSnapshot(names...)
	})
	listSnapshotsOperation = define("snapshot list", func(j *job, _ nothing) ([]Snapshot, error) {
		all, held, err := j.volume.SnapshotsAndHolds()
		described := make([]Snapshot, len(all))
		for i, s := range all {
			described[i] = describeSnapshot(s)
			described[i].Held = held[s.ID]
		}
		return described, err
	})
	holdOperation    = define("snapshot hold", setHeld(true))
	releaseOperation = define("snapshot release", setHeld(false))
	restoreOperation = define("snapshot restore", func(j *job, name string) (Snapshot, error) {
		if j.mountpoint != "" {
			return Snapshot{}, fmt.Errorf("restore needs the volume unmounted: run 'rdcfs umount %s', then restore its store, %s",
				mountpointOf(j.storePath, j.mountpoint), j.storePath)
		}
		total := j.inodesToRestore(name)
		saved, err := j.volume.Restore(j.ctx, name, func(inodes int64) {
			if j.readers == nil { // from here on, the volume reads as restored
				j.admitReaders()
			}
			j.progress(Progress{Files: inodes, TotalFiles: total})
		})
		if errors.Is(err, context.Canceled) && saved.Name != "" {
			j.skipped(j.storePath, "the volume reads as restored, and the next command that changes it finishes the work")
		}
		return describeSnapshot(saved), err
	})
	writing = request{access: access{write: true}}
)

// inodesToRestore is an estimate: a restore goes through the inodes that either tree has.
func (j *job) inodesToRestore(name string) int64 {
	live, _ := j.volume.Totals()
	all, _ := j.volume.Snapshots() // the restore itself meets any error
	if i := slices.IndexFunc(all, func(s catalog.Snapshot) bool { return s.Name == name }); i >= 0 {
		return int64(max(live.Inodes, all[i].Inodes))
	}
	return 0
}

func setHeld(held bool) func(*job, []string) ([]Snapshot, error) {
	return func(j *job, names []string) ([]Snapshot, error) {
		changed, err := j.volume.SetHeld(held, names...)
		described := make([]Snapshot, len(changed))
		for i, s := range changed {
			described[i] = describeSnapshot(s)
			described[i].Held = held
		}
		return described, err
	}
}

// CreateSnapshot durably records a volume's tree as it is now, with the writes
// that the kernel is still caching.
func CreateSnapshot(ctx context.Context, volume, name string) (Snapshot, error) {
	return createSnapshotOperation.call(ctx, volume, request{access: writing.access, vouchesFor: volume}, name)
}

// CreateDatedSnapshot is CreateSnapshot with a name from the local time, such as
// 2026-03-14_040000. If that is taken, it adds -2, -3 and so on.
func CreateDatedSnapshot(ctx context.Context, volume string) (Snapshot, error) {
	return createDatedOperation.call(ctx, volume, request{access: writing.access, vouchesFor: volume}, time.Now().Format("2006-01-02_150405"))
}

// DeleteSnapshot removes a snapshot, unless it is held. What only it had is freed in the background.
func DeleteSnapshot(ctx context.Context, volume, name string) error {
	_, err := deleteSnapshotOperation.call(ctx, volume, writing, []string{name})
	return err
}

// DeleteSnapshots removes several snapshots, and returns them, oldest first. If
// one is missing or held, it removes none.
func DeleteSnapshots(ctx context.Context, volume string, names ...string) ([]Snapshot, error) {
	all, err := ListSnapshots(ctx, volume)
	if err != nil {
		return nil, err
	}
	// A daemon of the first release deletes until it meets a wrong name, so those go first.
	known := map[string]int{}
	for _, s := range all {
		known[s.Name] = 1
	}
	names = slices.SortedStableFunc(slices.Values(names), func(a, b string) int { return known[a] - known[b] })
	if _, err := deleteSnapshotOperation.call(ctx, volume, writing, names); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(all, func(s Snapshot) bool { return !slices.Contains(names, s.Name) }), nil
}

// HoldSnapshots keeps snapshots from being deleted until ReleaseSnapshots, and
// returns them, oldest first. If one is missing, it holds none. Holds do not add up.
func HoldSnapshots(ctx context.Context, volume string, names ...string) ([]Snapshot, error) {
	return holdOperation.call(ctx, volume, writing, names)
}

// ReleaseSnapshots undoes HoldSnapshots.
func ReleaseSnapshots(ctx context.Context, volume string, names ...string) ([]Snapshot, error) {
	return releaseOperation.call(ctx, volume, writing, names)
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
