package fusefs

// The parts of replies that a volume's mount and a snapshot's have in common.

import (
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const (
	sectorSize = 512
	dirSize    = 4096
	spaceUnit  = 4096 // of statfs
	// ioSize is what stat suggests for reads and writes. A program that reads
	// that much after each seek, as Python does, should not decode more than a block or two.
	ioSize = codec.BlockSize
)

func describe(out *fuse.Attr, attr *volume.Attr) {
	*out = fuse.Attr{
		Ino: uint64(attr.ID), Size: uint64(attr.Size), Blocks: uint64(attr.Stored+sectorSize-1) / sectorSize,
		Atime: uint64(attr.Atime.Unix()), Atimensec: uint32(attr.Atime.Nanosecond()),
		Mtime: uint64(attr.Mtime.Unix()), Mtimensec: uint32(attr.Mtime.Nanosecond()),
		Ctime: uint64(attr.Ctime.Unix()), Ctimensec: uint32(attr.Ctime.Nanosecond()),
		Mode: attr.Mode, Nlink: attr.Links, Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Rdev: attr.Device, Blksize: ioSize,
	}
	if attr.IsDir() {
		out.Size = dirSize
	}
}

// extend adds a birth time, unless that is zero.
func extend(a *fuse.Attr, birth time.Time) fuse.Statx {
	out := fuse.Statx{
		Mask: unix.STATX_BASIC_STATS, Ino: a.Ino, Size: a.Size, Blocks: a.Blocks, Blksize: a.Blksize,
		Atime: fuse.SxTime{Sec: a.Atime, Nsec: a.Atimensec},
		Mtime: fuse.SxTime{Sec: a.Mtime, Nsec: a.Mtimensec},
		Ctime: fuse.SxTime{Sec: a.Ctime, Nsec: a.Ctimensec},
		Mode:  uint16(a.Mode), Nlink: a.Nlink, Uid: a.Uid, Gid: a.Gid,
		RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
	}
	if !birth.IsZero() {
		out.Mask |= unix.STATX_BTIME
		out.Btime = fuse.SxTime{Sec: uint64(birth.Unix()), Nsec: uint32(birth.Nanosecond())}
	}
	return out
}

func dotEntries(dir, parent volume.ID) []volume.Entry {
	return []volume.Entry{
		{Name: ".", ID: dir, Type: syscall.S_IFDIR, Cookie: 1},
		{Name: "..", ID: parent, Type: syscall.S_IFDIR, Cookie: 2},
	}
}

func dirEntry(e volume.Entry) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Ino: uint64(e.ID), Mode: e.Type, Off: e.Cookie}
}

func xattrList(caller *fuse.InHeader, names []string) (list []byte) {
	for _, name := range names {
		if caller.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return list
}

func replyBytes(dst, value []byte, status fuse.Status) (uint32, fuse.Status) {
	if status.Ok() && copy(dst, value) < len(value) {
		status = fuse.ERANGE
	}
	return uint32(len(value)), status
}
