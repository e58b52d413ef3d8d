package admin

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// SnapshotLossError says that a take-over was not made, since it would lose snapshots that only the remote has.
type SnapshotLossError struct {
	Snapshots []Snapshot // oldest first
}

func (e *SnapshotLossError) Error() string {
	names := make([]string, len(e.Snapshots))
	for i, s := range e.Snapshots {
		if names[i] = s.Name; s.Held {
			names[i] += " (held)"
		}
	}
	return "a take-over would lose the snapshots that only the remote has: " + strings.Join(names, ", ")
}

// Held reports whether any of them is.
func (e *SnapshotLossError) Held() bool {
	return slices.ContainsFunc(e.Snapshots, func(s Snapshot) bool { return s.Held })
}

// reviewTakeOver names the snapshots that a take-over loses, or refuses to lose them.
func (j *job) reviewTakeOver(opts PushOptions, remote *blockstore.Store, unreadable error) error {
	var lost []Snapshot
	if unreadable == nil {
		lost, unreadable = j.snapshotsOnlyIn(remote)
	}
	if unreadable != nil && !opts.Force && !errors.Is(unreadable, blockstore.ErrDamaged) {
		return fmt.Errorf("its snapshots cannot be compared with the volume's, which --force does without: %w", unreadable)
	} else if unreadable != nil {
		j.skipped(j.storePath, "warning: the remote's snapshots are replaced unseen: "+unreadable.Error())
	}
	if loss := (&SnapshotLossError{lost}); len(lost) > 0 && !opts.Force && (opts.KeepSnapshots || loss.Held()) {
		return loss
	}
	for _, s := range lost {
		j.skipped(s.Name, "warning: only the remote has this snapshot, and loses it")
	}
	return nil
}

func (j *job) snapshotsOnlyIn(remote *blockstore.Store) (only []Snapshot, err error) {
	own, err := j.volume.Snapshots()
	if err != nil {
		return nil, err
	}
	// Two copies of a store give their later snapshots the same numbers, and perhaps names.
	type identity struct {
		id   catalog.SnapshotID
		made int64
	}
	shared := map[identity]bool{}
	for _, s := range own {
		shared[identity{s.ID, s.Time.UnixNano()}] = true
	}
	err = remote.View(func(view *blockstore.View) error {
		tree := catalog.NewTree(view, catalog.Live)
		all, err := tree.Snapshots()
		if err != nil {
			return err
		}
		held, err := tree.HeldSnapshots()
		for _, s := range all {
			if !shared[identity{s.ID, s.Time.UnixNano()}] {
				described := describeSnapshot(s)
				described.Held = held[s.ID]
				only = append(only, described)
			}
		}
		return err
	})
	return only, err
}
