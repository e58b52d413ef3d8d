package fs

import (
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Snapshot describes the read-only tree at ".snapshots/" + Name.
type Snapshot struct {
	Name string
	Time time.Time
	Held bool
}

// CreateSnapshot durably records the volume as it is now, with all that open
// Files have written. The name can be that of any file.
func (v *Volume) CreateSnapshot(name string) error {
	return v.do("snapshot", catalog.SnapshotsDir+"/"+name, func() error {
		if err := v.open.storeAllTimes(); err != nil {
			return err
		}
		_, err := v.core.CreateSnapshot(name)
		return err
	})
}

// DeleteSnapshot durably removes a snapshot. Files that are open in it fail
// with ESTALE from then on. One that is held gives EBUSY.
func (v *Volume) DeleteSnapshot(name string) error {
	return v.do("remove", catalog.SnapshotsDir+"/"+name, func() error { return v.core.DeleteSnapshot(name) })
}

// HoldSnapshot durably keeps a snapshot from being deleted, until ReleaseSnapshot.
// Holds do not add up.
func (v *Volume) HoldSnapshot(name string) error { return v.setHeld("hold", name, true) }

// ReleaseSnapshot lets a snapshot be deleted again.
func (v *Volume) ReleaseSnapshot(name string) error { return v.setHeld("release", name, false) }

func (v *Volume) setHeld(op, name string, held bool) error {
	return v.do(op, catalog.SnapshotsDir+"/"+name, func() error {
		_, err := v.core.SetHeld(held, name)
		return err
	})
}

// Snapshots lists the snapshots, oldest first.
func (v *Volume) Snapshots() (list []Snapshot, err error) {
	err = v.do("readdir", catalog.SnapshotsDir, func() error {
		all, held, err := v.core.SnapshotsAndHolds()
		for _, s := range all {
			list = append(list, Snapshot{s.Name, s.Time, held[s.ID]})
		}
		return err
	})
	return list, err
}
