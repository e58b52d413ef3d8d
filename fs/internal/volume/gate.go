package volume

import (
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// HoldsSnapshots reports whether id is the directory of snapshots.
func (id ID) HoldsSnapshots() bool { return id == snapshotsID }

// gateAttr describes the directory of snapshots, with any mode and owner that it was given.
func (v *Volume) gateAttr() (Attr, error) {
	attr, err := v.snapshotsAttr()
	if err != nil {
		return attr, err
	}
	err = v.read(Root, func(tree *catalog.Tree) error {
		gate, isSet, err := tree.Gate()
		if isSet {
			attr.Mode, attr.UID, attr.GID = syscall.S_IFDIR|gate.Mode, gate.UID, gate.GID
		}
		return err
	})
	return attr, err
}

// setGate changes the mode or the owner of the directory of snapshots, which has nothing else to change.
func (v *Volume) setGate(c Change) error {
	if v.readOnly || c.Size != nil || c.Atime != nil || c.Mtime != nil {
		return syscall.EROFS
	} else if err := v.checkRoomToChange(); err != nil {
		return err
	}
	first, err := v.snapshotsAttr()
	if err != nil {
		return err
	}
	return catalog.Update(v.store, func(tx *catalog.Tx) error {
		gate, isSet, err := tx.Gate()
		if !isSet {
			gate = catalog.Gate{Mode: first.Mode, UID: first.UID, GID: first.GID}
		}
		assign(&gate.Mode, c.Mode)
		assign(&gate.UID, c.UID)
		assign(&gate.GID, c.GID)
		gate.Mode &= 0o7777
		tx.PutGate(gate)
		return err
	})
}
