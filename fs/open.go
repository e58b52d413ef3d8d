package fs

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Open opens a file for reading. The result is a [*File].
func (v *Volume) Open(name string) (fs.File, error) {
	f, err := v.OpenFile(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create creates or truncates a file, and opens it for reading and writing.
func (v *Volume) Create(name string) (*File, error) {
	return v.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// OpenFile opens a file with the flags of [os.OpenFile]. If it creates the
// file, that gets the mode perm, less the umask.
func (v *Volume) OpenFile(name string, flag int, perm fs.FileMode) (*File, error) {
	f := &File{volume: v, name: name, flag: flag}
	err := v.doPath("open", name, func() error {
		attr, created, err := v.findOrCreate(name, flag, perm)
		if err != nil {
			return err
		} else if err := v.checkOpen(&attr, flag); err != nil {
			return err
		}
		f.inode, f.isDir = v.open.acquire(attr.ID), attr.IsDir()
		// It may have been deleted before it was held.
		if _, err = v.core.Attr(attr.ID); err == nil && flag&os.O_TRUNC != 0 && !created && attr.IsRegular() {
			err = f.inode.truncate(0)
		}
		if err != nil {
			v.open.release(f.inode)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (v *Volume) checkOpen(attr *volume.Attr, flag int) error {
	changes := flag&(os.O_WRONLY|os.O_RDWR|os.O_TRUNC) != 0
	switch {
	case attr.Type() == syscall.S_IFLNK:
		return syscall.ELOOP
	case flag&syscall.O_DIRECTORY != 0 && !attr.IsDir():
		return syscall.ENOTDIR
	case attr.IsDir() && (changes || flag&os.O_CREATE != 0):
		return syscall.EISDIR
	case changes:
		return v.core.CheckOpenToWrite(attr, flag)
	}
	return nil
}

// maxCreateAttempts bounds the dangling links to follow, and the races to lose.
const maxCreateAttempts = 40

func (v *Volume) findOrCreate(name string, flag int, perm fs.FileMode) (attr volume.Attr, created bool, err error) {
	exclusive := flag&os.O_CREATE != 0 && flag&os.O_EXCL != 0
	for range maxCreateAttempts {
		attr, err = v.core.Resolve(name, !exclusive && flag&syscall.O_NOFOLLOW == 0)
		if err == nil && exclusive {
			return attr, false, syscall.EEXIST
		} else if flag&os.O_CREATE == 0 || !errors.Is(err, syscall.ENOENT) {
			return attr, false, err
		}
		attr, err = v.create(name, volume.NewFile{Mode: syscall.S_IFREG | unixMode(perm)})
		if !errors.Is(err, syscall.EEXIST) {
			return attr, true, err
		}
		// Either someone was faster, or the name is a link to the file to create.
		if link, err := v.core.Resolve(name, false); err == nil && link.Target != "" && !path.IsAbs(link.Target) && !exclusive {
			name = name[:strings.LastIndexByte(name, '/')+1] + link.Target
		}
	}
	return attr, false, syscall.ELOOP
}

func (v *Volume) create(name string, file volume.NewFile) (volume.Attr, error) {
	dir, base, err := v.locate(name)
	if err != nil {
		return volume.Attr{}, err
	} else if base == "." {
		return volume.Attr{}, syscall.EEXIST
	}
	file.Umask, file.UID, file.GID = v.umask, uint32(os.Geteuid()), uint32(os.Getegid())
	return v.core.Create(dir, base, file)
}

// WriteFile creates or truncates a file, and writes data to it.
func (v *Volume) WriteFile(name string, data []byte, perm fs.FileMode) error {
	f, err := v.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if closeErr := f.Close(); err == nil {
		return closeErr
	}
	return err
}
