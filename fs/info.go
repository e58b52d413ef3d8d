package fs

import (
	"io/fs"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

var fileTypes = map[uint32]fs.FileMode{
	syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe,
	syscall.S_IFSOCK: fs.ModeSocket, syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
}

var specialBits = [...]struct {
	unix uint32
	mode fs.FileMode
}{{syscall.S_ISUID, fs.ModeSetuid}, {syscall.S_ISGID, fs.ModeSetgid}, {syscall.S_ISVTX, fs.ModeSticky}}

func fileMode(unix uint32) fs.FileMode {
	mode := fileTypes[unix&syscall.S_IFMT] | fs.FileMode(unix).Perm()
	for _, bit := range specialBits {
		if unix&bit.unix != 0 {
			mode |= bit.mode
		}
	}
	return mode
}

// unixMode leaves out the type.
func unixMode(mode fs.FileMode) uint32 {
	unix := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			unix |= bit.unix
		}
	}
	return unix
}

type fileInfo struct {
	name string
	attr volume.Attr
}

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Size() int64        { return i.attr.Size }
func (i *fileInfo) Mode() fs.FileMode  { return fileMode(i.attr.Mode) }
func (i *fileInfo) ModTime() time.Time { return i.attr.Mtime.Round(0) }
func (i *fileInfo) IsDir() bool        { return i.attr.IsDir() }
func (i *fileInfo) String() string     { return fs.FormatFileInfo(i) }

func (i *fileInfo) Sys() any {
	a := &i.attr
	st := &syscall.Stat_t{
		Ino: uint64(a.ID), Mode: a.Mode, Uid: a.UID, Gid: a.GID, Size: a.Size,
		Blksize: codec.BlockSize, Blocks: (a.Stored + 511) / 512,
		Atim: timespec(a.Atime), Mtim: timespec(a.Mtime), Ctim: timespec(a.Ctime),
	}
	setField(&st.Nlink, int64(a.Links))
	setField(&st.Rdev, int64(a.Device))
	return st
}

// setField sets a field whose width depends on the architecture.
func setField[T int32 | int64 | uint32 | uint64](field *T, value int64) { *field = T(value) }

func timespec(t time.Time) (spec syscall.Timespec) {
	setField(&spec.Sec, t.Unix())
	setField(&spec.Nsec, int64(t.Nanosecond()))
	return spec
}
