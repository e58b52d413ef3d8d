package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func (a *adapter) Lookup(_ <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	defer a.time("lookup").stop()
	if isDot(name) {
		return a.lookupDot(header, name, out)
	}
	look := a.unsettled.look()
	attr, err := a.v.Lookup(node(header), name)
	if err == nil {
		a.fillFound(header, name, out, &attr, look)
		return fuse.OK
	} else if status := a.status(err); status != fuse.ENOENT {
		return status
	} else if node(header).HoldsSnapshots() && a.hasReaders(name) {
		return fuse.Status(syscall.ESTALE)
	}
	// Node 0 lets the kernel remember that the name is missing.
	out.SetEntryTimeout(look.cacheTime(node(header), name))
	return fuse.OK
}

// fillFound is fillEntry for a name that was there already, perhaps in a snapshot.
func (a *adapter) fillFound(header *fuse.InHeader, name string, out *fuse.EntryOut, attr *volume.Attr, look look) {
	a.fillEntry(out, attr, look.cacheTime(node(header), name))
	a.disarmDevice(header, out, attr)
	if node(header).HoldsSnapshots() {
		a.visited.add(attr.ID, name)
	}
}

func newFile(header *fuse.InHeader, mode, umask uint32) volume.NewFile {
	return volume.NewFile{Mode: mode, Umask: umask, UID: header.Uid, GID: header.Gid, Time: lastTick()}
}

func (a *adapter) create(header *fuse.InHeader, name string, file volume.NewFile, out *fuse.EntryOut) fuse.Status {
	look := a.unsettled.look()
	attr, status := a.makeFile(header, name, file)
	if status.Ok() {
		a.fillEntry(out, &attr, look.cacheTime(node(header), name))
	}
	return status
}

func (a *adapter) makeFile(header *fuse.InHeader, name string, file volume.NewFile) (attr volume.Attr, status fuse.Status) {
	status = a.changeNames(header, func(v *volume.Volume) (err error) {
		attr, err = v.Create(node(header), name, file)
		return err
	})
	return attr, status
}

func (a *adapter) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	defer a.time("mknod").stop()
	file := newFile(&in.InHeader, in.Mode, in.Umask)
	file.Device = in.Rdev
	return a.create(&in.InHeader, name, file, out)
}

func (a *adapter) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	defer a.time("mkdir").stop()
	return a.create(&in.InHeader, name, newFile(&in.InHeader, syscall.S_IFDIR|in.Mode&0o7777, in.Umask), out)
}

func (a *adapter) Symlink(_ <-chan struct{}, header *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	defer a.time("symlink").stop()
	file := newFile(header, syscall.S_IFLNK, 0)
	file.Target = target
	return a.create(header, name, file, out)
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	defer a.time("link").stop()
	id, dir, look := volume.ID(in.Oldnodeid), node(&in.InHeader), a.unsettled.look()
	if status := a.changeNames(&in.InHeader, func(v *volume.Volume) error { return v.Link(id, dir, name, false) }); !status.Ok() {
		return status
	}
	attr, err := a.v.Attr(id)
	if err == nil {
		a.fillEntry(out, &attr, look.cacheTime(dir, name))
	}
	return a.status(err)
}

func (a *adapter) Unlink(_ <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	defer a.time("unlink").stop()
	return a.changeNames(header, func(v *volume.Volume) error { return v.Unlink(node(header), name) })
}

func (a *adapter) Rmdir(_ <-chan struct{}, header *fuse.InHeader, name string) fuse.Status {
	defer a.time("rmdir").stop()
	return a.changeNames(header, func(v *volume.Volume) error { return v.Rmdir(node(header), name) })
}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	defer a.time("rename").stop()
	var whiteout *volume.NewFile // how overlayfs hides a name of its lower layers
	if in.Flags&unix.RENAME_WHITEOUT != 0 {
		whiteout = new(newFile(&in.InHeader, syscall.S_IFCHR, 0))
	}
	fromDir, toDir := node(&in.InHeader), volume.ID(in.Newdir)
	targets := []placedName{{toDir, to}}
	if in.Flags&unix.RENAME_EXCHANGE != 0 {
		targets = append(targets, placedName{fromDir, from})
	}
	for _, target := range targets {
		a.unsettled.admitRename(target, a.kernel.Aside)
	}
	status := a.changeNames(&in.InHeader, func(v *volume.Volume) error {
		return v.RenameLeaving(whiteout, fromDir, from, toDir, to, in.Flags&^unix.RENAME_WHITEOUT)
	})
	if status.Ok() && fromDir != toDir {
		for _, target := range targets {
			a.forgetListing(target)
		}
	}
	return status
}

// forgetListing is for a directory that has moved, since its ".." is in the kernel's copy of its listing.
func (a *adapter) forgetListing(moved placedName) {
	if attr, err := a.v.Lookup(moved.dir, moved.name); err == nil && attr.IsDir() {
		a.kernel.Aside(func() { a.kernel.InvalidatePages(uint64(attr.ID), 0, 0) })
	}
}

// OpenDir tells the kernel that it need not ask: a listing keeps no state here.
func (a *adapter) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (a *adapter) FsyncDir(_ <-chan struct{}, _ *fuse.FsyncIn) fuse.Status {
	defer a.time("fsyncdir").stop()
	return a.status(a.v.Store().Sync())
}

// The least that an entry takes in each kind of reply.
const minDirent, minDirentPlus = 32, 160

func (a *adapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	defer a.time("readdir").stop()
	return a.list(in, minDirent, out.AddDirEntry)
}

func (a *adapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	defer a.time("readdir").stop()
	look := a.unsettled.look()
	return a.list(in, minDirentPlus, func(e fuse.DirEntry) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && e.Off >= volume.FirstCookie {
			// Without attributes the name is still listed, and its lookup tells why.
			if attr, err := a.v.Attr(volume.ID(e.Ino)); err == nil {
				a.fillFound(&in.InHeader, e.Name, entry, &attr, look)
			}
		}
		return entry != nil
	})
}

func (a *adapter) list(in *fuse.ReadIn, entrySize int, add func(fuse.DirEntry) bool) fuse.Status {
	dir := node(&in.InHeader)
	var dots []volume.Entry
	if in.Offset < volume.FirstCookie-1 {
		attr, err := a.v.Attr(dir)
		if err != nil {
			return a.status(err) // never ENOENT, which programs take for an empty directory
		}
		dots = dotEntries(dir, volume.ParentOf(&attr))[in.Offset:]
		if !a.mountHas(unix.MS_NODIRATIME) {
			a.noteAccess(dir)
		}
	}
	entries, err := a.v.ReadDir(dir, in.Offset, int(in.Size)/entrySize+1)
	if err != nil {
		return a.status(err)
	}
	for _, e := range append(dots, entries...) {
		if !add(dirEntry(e)) {
			break
		}
	}
	return fuse.OK
}
