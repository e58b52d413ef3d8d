package volume

import (
	"cmp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Rename moves a name atomically. flags is 0, RENAME_NOREPLACE or RENAME_EXCHANGE.
func (v *Volume) Rename(fromDir ID, fromName string, toDir ID, toName string, flags uint32) error {
	return v.RenameLeaving(nil, fromDir, fromName, toDir, toName, flags)
}

// RenameLeaving is Rename that, in the same step, makes a file under the old name, unless that file is nil.
func (v *Volume) RenameLeaving(left *NewFile, fromDir ID, fromName string, toDir ID, toName string, flags uint32) error {
	if flags != 0 && flags != unix.RENAME_NOREPLACE && (flags != unix.RENAME_EXCHANGE || left != nil) {
		return syscall.EINVAL
	}
	exchange := flags == unix.RENAME_EXCHANGE
	if err := v.Writable(fromDir, toDir); err != nil {
		return err
	} else if err := v.checkRoomToChange(); err != nil {
		return err
	}
	err := v.flushBeneath(fromDir, fromName)
	if err == nil && exchange {
		err = v.flushBeneath(toDir, toName)
	}
	if err != nil {
		return err
	}
	return catalog.Update(v.store, func(tx *catalog.Tx) error {
		from, fromErr := findPlace(tx, fromDir, fromName)
		to, toErr := findPlace(tx, toDir, toName)
		switch err := cmp.Or(fromErr, toErr); {
		case err != nil:
			return err
		case !from.taken() || exchange && !to.taken():
			return syscall.ENOENT
		case to.taken() && flags == unix.RENAME_NOREPLACE:
			return syscall.EEXIST
		case from.entry.Ino == to.entry.Ino:
			return nil
		}
		now := time.Now()
		if err := moveInto(tx, from, to, now); err != nil {
			return err
		}
		if exchange {
			return moveInto(tx, to, from, now)
		}
		if err := v.dropReplaced(tx, from, to, now); err != nil {
			return err
		}
		if left == nil {
			return from.point(tx, 0, 0, now)
		}
		attr, err := v.newInode(tx, fromDir, *left, 1)
		if err != nil {
			return err
		}
		return from.point(tx, attr.ID.ino(), attr.Type(), now)
	})
}

// flushBeneath sees to it that what is renamed into place never shows without its data.
func (v *Volume) flushBeneath(dir ID, name string) error {
	attr, err := v.Lookup(dir, name)
	if err != nil {
		return err
	} else if attr.IsDir() {
		return v.flushAll()
	}
	return v.Flush(attr.ID)
}

// moveInto points to at the inode that from names.
func moveInto(tx *catalog.Tx, from, to place, now time.Time) error {
	for above := to.dir; from.isDir() && above != catalog.Root; {
		if above == from.entry.Ino {
			return syscall.EINVAL
		}
		n, err := tx.Inode(above)
		if err != nil {
			return err
		}
		above = n.Parent
	}
	err := tx.EditInode(from.entry.Ino, func(n *catalog.Inode) error {
		if isProtected(n) {
			return syscall.EPERM
		}
		n.Parent, n.Ctime = to.dir, now
		return nil
	})
	if err != nil {
		return err
	}
	return to.point(tx, from.entry.Ino, from.entry.Type, now)
}

func (v *Volume) dropReplaced(tx *catalog.Tx, from, to place, now time.Time) error {
	switch {
	case !to.taken():
		return nil
	case from.isDir() && !to.isDir():
		return syscall.ENOTDIR
	case !from.isDir() && to.isDir():
		return syscall.EISDIR
	}
	return v.dropLink(tx, to, now)
}
