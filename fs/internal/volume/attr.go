package volume

import (
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Attr describes a file.
type Attr struct {
	ID ID
	catalog.Inode
	// Buffered says that Stored is an estimate, since some data is not coded yet.
	Buffered bool
}

// Attr describes a file as it is now.
func (v *Volume) Attr(id ID) (Attr, error) {
	if id == snapshotsID {
		return v.gateAttr()
	}
	// Dirty blocks first: a flush in between must not hide them from both looks.
	f := v.findFile(id)
	if f == nil {
		return v.storedAttr(id)
	}
	defer v.dropFile(f)
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.attr()
}

func (v *Volume) storedAttr(id ID) (Attr, error) {
	attr := Attr{ID: id}
	err := v.read(id, func(tree *catalog.Tree) (err error) {
		attr.Inode, err = tree.Inode(id.ino())
		return err
	})
	return attr, err
}

// Change lists attributes to set. Nil leaves one as it is, the times included.
type Change struct {
	Mode, UID, GID      *uint32
	Size                *int64
	Atime, Mtime, Ctime *time.Time
	// DropPrivileges clears the suid and sgid bits and the capabilities of
	// anything but a directory, as a write by an ordinary user does.
	DropPrivileges bool
	// ClearSgid goes with DropPrivileges, for a caller outside the file's group.
	ClearSgid bool
	// Stamp says that the times are not the caller's choice, but those of a
	// change that was allowed. A file's flags do not stand in their way.
	Stamp bool
}

// SetAttr makes a change atomically.
func (v *Volume) SetAttr(id ID, c Change) error {
	if id == snapshotsID {
		return v.setGate(c)
	} else if c.Size != nil {
		return v.truncate(id, *c.Size, c)
	}
	if err := v.checkRoomToChange(); err != nil {
		return err
	}
	if c.Mtime != nil && (c.Ctime == nil || !c.Mtime.Equal(*c.Ctime)) {
		// Sync tools trust a size and time that they have set. After a crash,
		// those must not stand over old content.
		if err := v.flushOverwrites(id); err != nil {
			return err
		}
	}
	return v.change(id, func(tx *catalog.Tx, n *catalog.Inode) error { return c.apply(tx, id.ino(), n) })
}

func assign[T uint32 | time.Time](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// CapabilityXattr holds the capabilities that a program runs with.
const CapabilityXattr = "security.capability"

func (c *Change) choosesAttributes() bool {
	return c.Mode != nil || c.UID != nil || c.GID != nil || c.Size != nil || !c.Stamp && (c.Atime != nil || c.Mtime != nil)
}

func (c *Change) apply(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) error {
	if isProtected(n) && c.choosesAttributes() {
		return syscall.EPERM
	}
	assign(&n.UID, c.UID)
	assign(&n.GID, c.GID)
	assign(&n.Atime, c.Atime)
	assign(&n.Mtime, c.Mtime)
	assign(&n.Ctime, c.Ctime)
	if c.DropPrivileges && !n.IsDir() {
		n.Mode &^= syscall.S_ISUID
		// Without group execution, the sgid bit grants nothing.
		if n.Mode&syscall.S_IXGRP != 0 || c.ClearSgid {
			n.Mode &^= syscall.S_ISGID
		}
		if n.HasXattrs {
			if err := tx.PutXattr(ino, CapabilityXattr, nil); err != nil {
				return err
			}
		}
	}
	if c.Mode == nil {
		return nil
	}
	n.Mode = n.Type() | *c.Mode&0o7777
	list, err := readACL(&tx.Tree, ino, n, acl.AccessXattr)
	if len(list) == 0 {
		return err
	}
	list.Chmod(n.Mode)
	return tx.PutXattr(ino, acl.AccessXattr, list.Encode())
}

// CodecOf returns the codec that later writes to a file, or new files in a directory, get.
func (v *Volume) CodecOf(n *catalog.Inode) codec.Codec {
	if n.Codec.Valid() {
		return n.Codec
	}
	return v.codec
}

// SetCodec sets what CodecOf returns; 0 is the volume's default. That
// changes no content, so a file's flags do not stand in its way.
func (v *Volume) SetCodec(id ID, c codec.Codec) error {
	// What was written before keeps the codec that it was written under.
	if err := v.checkRoomToChange(); err != nil {
		return err
	} else if err := v.Flush(id); err != nil {
		return err
	}
	return v.change(id, func(_ *catalog.Tx, n *catalog.Inode) error {
		if !n.IsRegular() && !n.IsDir() {
			return syscall.EPERM
		}
		n.Codec = c
		return nil
	})
}
