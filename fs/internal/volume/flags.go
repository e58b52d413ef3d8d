package volume

import (
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// inheritedFlags pass from a directory to its new files, as on ext4.
const inheritedFlags = catalog.NoDump | catalog.NoAtime

// isProtected reports whether a file's names, attributes and present content may not change.
func isProtected(n *catalog.Inode) bool { return n.Flags&(catalog.Immutable|catalog.AppendOnly) != 0 }

// SetFlags replaces the flags of a regular file or a directory. ctime may be nil.
func (v *Volume) SetFlags(id ID, flags catalog.Flags, ctime *time.Time) error {
	if err := v.checkRoomToChange(); err != nil {
		return err
	}
	// No crash may leave a file protected, but without its data.
	if err := v.Flush(id); err != nil {
		return err
	}
	return v.change(id, func(_ *catalog.Tx, n *catalog.Inode) error {
		switch {
		case !n.IsRegular() && !n.IsDir():
			return syscall.ENOTTY
		case n.Flags&flags&catalog.Immutable != 0 && flags != n.Flags:
			return syscall.EPERM
		}
		n.Flags = flags
		assign(&n.Ctime, ctime)
		return nil
	})
}

// CheckOpenToWrite says whether a file may be opened for changes, with the flags of open(2).
func (v *Volume) CheckOpenToWrite(attr *Attr, flags int) error {
	if err := v.Writable(attr.ID); err != nil {
		return err
	}
	appends := flags&(syscall.O_APPEND|syscall.O_TRUNC) == syscall.O_APPEND
	if attr.Flags&catalog.Immutable != 0 || attr.Flags&catalog.AppendOnly != 0 && !appends {
		return syscall.EPERM
	}
	return nil
}

// checkProtectedWrite lets a write only add to an append-only file. The kernel
// sends whole pages, in any order: so it may repeat bytes, and fill in zeros.
func (f *file) checkProtectedWrite(attr *Attr, offset int64, data []byte) error {
	if attr.Flags&catalog.Immutable != 0 {
		return syscall.EPERM
	} else if offset >= attr.Size {
		return nil
	}
	old := make([]byte, min(int64(len(data)), attr.Size-offset))
	err := whileBlocksVanish(func() error {
		return f.v.read(f.id, func(tree *catalog.Tree) error { return f.read(tree, offset, old) })
	})
	if err != nil {
		return err
	}
	for i, b := range old {
		if b != 0 && b != data[i] {
			return syscall.EPERM
		}
	}
	return nil
}
