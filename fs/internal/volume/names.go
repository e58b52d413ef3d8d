package volume

import (
	"cmp"
	"strings"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const (
	maxLinks  = 65000
	maxTarget = 4095
)

// place is a name in a live directory, within a transaction.
type place struct {
	dir   catalog.Ino
	flags catalog.Flags // of the directory
	entry catalog.Entry // its Ino is 0 if the name is free
}

func findPlace(tx *catalog.Tx, dir ID, name string) (place, error) {
	if err := checkName(name); err != nil {
		return place{}, err
	}
	if IsReserved(dir, name) {
		return place{}, syscall.EPERM
	}
	n, err := tx.Inode(dir.ino())
	switch {
	case err != nil:
		return place{}, err
	case !n.IsDir():
		return place{}, syscall.ENOTDIR
	case n.Links == 0:
		return place{}, syscall.ENOENT
	}
	e, err := tx.Entry(dir.ino(), name)
	if isOwn(err, syscall.ENOENT) {
		err = nil
	}
	return place{dir: dir.ino(), flags: n.Flags, entry: e}, err
}

func (p place) taken() bool { return p.entry.Ino != 0 }
func (p place) isDir() bool { return p.entry.Type == syscall.S_IFDIR }

func (p place) isProtected() bool {
	return p.flags&catalog.Immutable != 0 || p.flags&catalog.AppendOnly != 0 && p.taken()
}

// point makes the name lead to an inode, or with 0 removes it, and updates the
// directory. The caller sees to the links of the inodes.
func (p place) point(tx *catalog.Tx, ino catalog.Ino, fileType uint32, now time.Time) error {
	if p.isProtected() {
		return syscall.EPERM
	}
	return tx.EditInode(p.dir, func(dir *catalog.Inode) error {
		dir.Mtime, dir.Ctime = now, now
		if p.isDir() {
			dir.Links--
		}
		if fileType == syscall.S_IFDIR {
			dir.Links++
		}
		if ino == 0 {
			return tx.DeleteEntry(p.dir, p.entry)
		}
		p.entry.Ino, p.entry.Type = ino, fileType
		return tx.PutEntry(p.dir, p.entry)
	})
}

// dropLink takes from the inode at p the link that p is about to lose.
func (v *Volume) dropLink(tx *catalog.Tx, p place, now time.Time) error {
	return tx.EditInode(p.entry.Ino, func(n *catalog.Inode) error {
		if isProtected(n) || p.isProtected() {
			return syscall.EPERM
		} else if n.IsDir() {
			if empty, err := tx.IsEmpty(p.entry.Ino); !empty {
				return cmp.Or(err, error(syscall.ENOTEMPTY))
			}
			n.Links = 1
		}
		n.Ctime = now
		if n.Links--; n.Links == 0 {
			v.orphans.Store(true)
			signal(v.cleanSoon)
		}
		return nil
	})
}

// NewFile describes a file to create.
type NewFile struct {
	Mode     uint32 // with the S_IFMT bits
	Umask    uint32 // applies unless the directory has a default access list
	UID, GID uint32
	Device   uint32
	Target   string
	Time     time.Time // of its making; zero is now
}

func (f *NewFile) check() error {
	switch f.Mode & syscall.S_IFMT {
	case syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK:
		return nil
	case syscall.S_IFLNK:
		switch {
		case len(f.Target) > maxTarget:
			return syscall.ENAMETOOLONG
		case f.Target == "":
			return syscall.ENOENT
		case !strings.ContainsRune(f.Target, 0):
			return nil
		}
	}
	return syscall.EINVAL
}

func (v *Volume) admitFile(dir ID, file *NewFile) error {
	if err := cmp.Or(v.Writable(dir), file.check()); err != nil {
		return err
	}
	return v.checkRoom(0)
}

// Create makes a file of any type.
func (v *Volume) Create(dir ID, name string, file NewFile) (attr Attr, err error) {
	if IsReserved(dir, name) {
		return Attr{}, syscall.EEXIST
	}
	if err := v.admitFile(dir, &file); err != nil {
		return Attr{}, err
	}
	err = catalog.Update(v.store, func(tx *catalog.Tx) error {
		p, err := findPlace(tx, dir, name)
		if err != nil {
			return err
		} else if p.taken() {
			return syscall.EEXIST
		}
		if attr, err = v.newInode(tx, dir, file, 1); err != nil {
			return err
		}
		return p.point(tx, attr.ID.ino(), attr.Type(), time.Now())
	})
	return attr, err
}

// CreateUnlinked makes a file with no name, as if in dir, and holds it once.
// Unless Link names it, it is gone after Release or a crash.
func (v *Volume) CreateUnlinked(dir ID, file NewFile) (attr Attr, err error) {
	if err := v.admitFile(dir, &file); err != nil {
		return Attr{}, err
	} else if file.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		return Attr{}, syscall.EISDIR
	}
	err = catalog.Update(v.store, func(tx *catalog.Tx) error {
		if attr, err = v.newInode(tx, dir, file, 0); err == nil {
			v.Hold(attr.ID)
			v.orphans.Store(true)
		}
		return err
	})
	return attr, err
}

func (v *Volume) newInode(tx *catalog.Tx, dirID ID, file NewFile, links uint32) (Attr, error) {
	dir, err := tx.Inode(dirID.ino())
	if err != nil {
		return Attr{}, err
	} else if dir.Flags&catalog.Immutable != 0 {
		return Attr{}, syscall.EPERM
	}
	ino, err := tx.NewIno()
	if err != nil {
		return Attr{}, err
	}
	n := v.describeNew(dirID, &dir, file)
	if n.Links = links; n.IsDir() {
		n.Links = 2
	}
	if err := inheritACL(tx, ino, &n, &dir, file.Umask); err != nil {
		return Attr{}, err
	}
	return Attr{ID: ID(ino), Inode: n}, tx.PutInode(ino, &n)
}

// describeNew returns a new file's inode, but for its links and access list.
func (v *Volume) describeNew(dirID ID, dir *catalog.Inode, file NewFile) catalog.Inode {
	now := file.Time
	if now.IsZero() {
		now = time.Now()
	}
	n := catalog.Inode{
		Mode: file.Mode, UID: file.UID, GID: file.GID, Parent: dirID.ino(), Flags: dir.Flags & inheritedFlags,
		Atime: now, Mtime: now, Ctime: now, Btime: now,
	}
	switch n.Type() {
	case syscall.S_IFREG:
		n.Codec = v.CodecOf(dir)
	case syscall.S_IFDIR:
		n.Codec = dir.Codec
		n.Mode |= dir.Mode & syscall.S_ISGID
	case syscall.S_IFLNK:
		n.Mode, n.Target, n.Size = n.Mode|0o777, file.Target, int64(len(file.Target))
	case syscall.S_IFCHR, syscall.S_IFBLK:
		n.Device = file.Device
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		n.GID = dir.GID
	}
	return n
}

// Link gives a file another name. With replace, the name may be taken by
// anything but a directory.
func (v *Volume) Link(id, dir ID, name string, replace bool) error {
	if err := v.Writable(dir); err != nil {
		return err
	} else if id.Frozen() {
		return syscall.EXDEV
	}
	// A file never appears under a new name without its data.
	if err := v.checkRoom(0); err != nil {
		return err
	} else if err := v.Flush(id); err != nil {
		return err
	}
	return v.change(id, func(tx *catalog.Tx, n *catalog.Inode) error {
		p, err := findPlace(tx, dir, name)
		switch {
		case err != nil:
			return err
		case p.taken() && !replace:
			return syscall.EEXIST
		case p.entry.Ino == id.ino():
			return nil
		case p.isDir():
			return syscall.EISDIR
		case n.IsDir() || isProtected(n):
			return syscall.EPERM
		case n.Links >= maxLinks:
			return syscall.EMLINK
		case n.Links == 0 && !v.isHeld(id):
			return syscall.ENOENT
		}
		n.Links++
		n.Parent, n.Ctime = p.dir, time.Now()
		if p.taken() {
			if err := v.dropLink(tx, p, n.Ctime); err != nil {
				return err
			}
		}
		return p.point(tx, id.ino(), n.Type(), n.Ctime)
	})
}

// Unlink removes a name of anything but a directory.
func (v *Volume) Unlink(dir ID, name string) error { return v.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (v *Volume) Rmdir(dir ID, name string) error { return v.remove(dir, name, true) }

func (v *Volume) remove(dir ID, name string, wantDir bool) error {
	if err := v.Writable(dir); err != nil {
		return err
	} else if err := v.checkRoomToRemove(); err != nil {
		return err
	}
	return catalog.Update(v.store, func(tx *catalog.Tx) error {
		p, err := findPlace(tx, dir, name)
		switch {
		case err != nil:
			return err
		case !p.taken():
			return syscall.ENOENT
		case p.isDir() && !wantDir:
			return syscall.EISDIR
		case !p.isDir() && wantDir:
			return syscall.ENOTDIR
		}
		now := time.Now()
		if err := v.dropLink(tx, p, now); err != nil {
			return err
		}
		return p.point(tx, 0, 0, now)
	})
}

// RemoveAll removes a name, and all beneath it if it is a directory.
func (v *Volume) RemoveAll(dir ID, name string) error {
	if err := v.Unlink(dir, name); !isOwn(err, syscall.EISDIR) {
		return err
	}
	attr, err := v.Lookup(dir, name)
	if err == nil {
		err = v.EachEntry(attr.ID, func(e Entry) error { return v.RemoveAll(attr.ID, e.Name) })
	}
	if err != nil {
		return err
	}
	return v.Rmdir(dir, name)
}
