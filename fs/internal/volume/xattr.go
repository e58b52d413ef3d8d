package volume

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// CodecXattr gets and sets a file's codec. It is never listed, so that copying
// tools do not carry it to other filesystems.
const CodecXattr = "user.rdcfs.codec"

// The kernel's limits on a name, a value and a file's list of names.
const maxXattrName, maxXattrValue, maxXattrList = 255, 64 << 10, 64 << 10

func checkXattrName(name string) error {
	if name == "" || len(name) > maxXattrName {
		return syscall.ERANGE
	}
	switch namespace, rest, dotted := strings.Cut(name, "."); {
	case name == acl.AccessXattr || name == acl.DefaultXattr:
		return nil
	case !dotted || namespace != "user" && namespace != "trusted" && namespace != "security":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.ContainsRune(rest, 0):
		return syscall.EINVAL
	}
	return nil
}

// Xattr returns an extended attribute's value, which must not be changed.
func (v *Volume) Xattr(id ID, name string) (value []byte, err error) {
	if err := checkXattrName(name); err != nil {
		return nil, err
	}
	if id == snapshotsID {
		return nil, syscall.ENODATA
	}
	err = v.read(id, func(tree *catalog.Tree) error {
		n, err := tree.Inode(id.ino())
		switch {
		case err != nil:
		case name == CodecXattr && (n.IsRegular() || n.IsDir()):
			value = []byte(v.CodecOf(&n).String())
		case n.HasXattrs:
			value, err = tree.Xattr(id.ino(), name)
		}
		return err
	})
	if value == nil && err == nil {
		return nil, syscall.ENODATA
	}
	return value, err
}

// XattrNames lists a file's extended attributes.
func (v *Volume) XattrNames(id ID) (names []string, err error) {
	err = v.read(id, func(tree *catalog.Tree) error {
		names, err = tree.XattrNames(id.ino())
		return err
	})
	return names, err
}

// XattrChange says how to set or remove an extended attribute.
type XattrChange struct {
	Name  string
	Value []byte // nil removes the attribute
	Flags int    // XATTR_CREATE or XATTR_REPLACE
	// KeepCtime is for a caller that sets the change time itself.
	KeepCtime bool
	// ClearSgid is for an access list from a caller outside the file's group.
	ClearSgid bool
}

// SetXattr sets or removes an extended attribute. Setting an access list sets the mode too.
func (v *Volume) SetXattr(id ID, c XattrChange) error {
	if err := c.check(); err != nil {
		return err
	} else if c.Name == CodecXattr {
		return v.setCodecByName(id, c.Value)
	}
	err := v.checkRoomToChange()
	if c.Value != nil && err == nil {
		err = v.checkRoom(int64(len(c.Value)))
	}
	if err != nil {
		return err
	}
	return v.change(id, func(tx *catalog.Tx, n *catalog.Inode) error {
		if isProtected(n) {
			return syscall.EPERM
		}
		return c.apply(tx, id.ino(), n)
	})
}

func (c XattrChange) check() error {
	if err := checkXattrName(c.Name); err != nil || len(c.Value) <= maxXattrValue {
		return err
	}
	return syscall.E2BIG
}

func (c XattrChange) apply(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) error {
	if !c.KeepCtime {
		n.Ctime = time.Now()
	}
	if c.Name == acl.AccessXattr || c.Name == acl.DefaultXattr {
		return setACL(tx, ino, n, c)
	}
	old, err := tx.Xattr(ino, c.Name)
	switch {
	case err != nil:
		return err
	case old != nil && c.Flags&unix.XATTR_CREATE != 0:
		return syscall.EEXIST
	case old == nil && (c.Value == nil || c.Flags&unix.XATTR_REPLACE != 0):
		return syscall.ENODATA
	}
	return putXattr(tx, ino, n, c.Name, c.Value)
}

func (v *Volume) setCodecByName(id ID, name []byte) error {
	// Unlike the volume's owner, a file's is held to its flags.
	if attr, err := v.Attr(id); err != nil {
		return err
	} else if isProtected(&attr.Inode) {
		return syscall.EPERM
	}
	if name == nil {
		return v.SetCodec(id, 0)
	}
	const longerThanAny = 32 // the log gets the name
	text := strings.Trim(string(name), " \t\r\n\x00")
	c, err := codec.Parse(text[:min(len(text), longerThanAny)])
	if err != nil {
		v.log.Warn("refused to set "+CodecXattr, "error", err)
		return syscall.EINVAL
	}
	return v.SetCodec(id, c)
}

func putXattr(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode, name string, value []byte) error {
	names, err := tx.XattrNames(ino)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(other string) bool { return other == name })
	n.HasXattrs = value != nil || len(names) > 0
	listSize := len(name) + 1
	for _, other := range names {
		listSize += len(other) + 1
	}
	if value != nil && listSize > maxXattrList {
		return syscall.ENOSPC
	}
	return tx.PutXattr(ino, name, value)
}

func readACL(tree *catalog.Tree, ino catalog.Ino, n *catalog.Inode, name string) (acl.ACL, error) {
	if !n.HasXattrs {
		return nil, nil
	}
	value, err := tree.Xattr(ino, name)
	if value == nil || err != nil {
		return nil, err
	}
	return acl.Parse(value)
}

func setACL(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode, c XattrChange) (err error) {
	var list acl.ACL
	if len(c.Value) > 0 {
		if list, err = acl.Parse(c.Value); err != nil {
			return err
		}
	}
	switch {
	case n.Type() == syscall.S_IFLNK:
		return syscall.EOPNOTSUPP
	case len(list) == 0:
		return putXattr(tx, ino, n, c.Name, nil)
	case c.Name == acl.DefaultXattr && !n.IsDir():
		return syscall.EACCES
	case c.Name == acl.AccessXattr:
		if n.Mode = list.Mode(n.Mode); c.ClearSgid {
			n.Mode &^= syscall.S_ISGID
		}
		if !list.IsExtended() {
			return putXattr(tx, ino, n, c.Name, nil)
		}
	}
	return putXattr(tx, ino, n, c.Name, list.Encode())
}

// inheritACL gives a new file its directory's default list, or else applies the umask.
func inheritACL(tx *catalog.Tx, ino catalog.Ino, n, dir *catalog.Inode, umask uint32) error {
	if n.Type() == syscall.S_IFLNK {
		return nil
	}
	list, err := readACL(&tx.Tree, n.Parent, dir, acl.DefaultXattr)
	if len(list) == 0 {
		n.Mode &^= umask & 0o777
		return err
	}
	if n.IsDir() {
		if err := putXattr(tx, ino, n, acl.DefaultXattr, list.Encode()); err != nil {
			return err
		}
	}
	n.Mode &= list.Mode(n.Mode)
	if !list.IsExtended() {
		return nil
	}
	list.Chmod(n.Mode)
	return putXattr(tx, ino, n, acl.AccessXattr, list.Encode())
}
