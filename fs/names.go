package fs

import (
	"errors"
	"io/fs"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Mkdir makes a directory with the mode perm, less the umask.
func (v *Volume) Mkdir(name string, perm fs.FileMode) error {
	return v.doPath("mkdir", name, func() error { return v.mkdir(name, perm) })
}

func (v *Volume) mkdir(name string, perm fs.FileMode) error {
	_, err := v.create(name, volume.NewFile{Mode: syscall.S_IFDIR | unixMode(perm)})
	return err
}

// MkdirAll makes a directory and its parents, where they are missing.
func (v *Volume) MkdirAll(name string, perm fs.FileMode) error {
	return v.doPath("mkdir", name, func() error { return v.mkdirAll(name, perm) })
}

func (v *Volume) mkdirAll(name string, perm fs.FileMode) error {
	attr, err := v.core.Resolve(name, true)
	if errors.Is(err, syscall.ENOENT) {
		if slash := strings.LastIndexByte(name, '/'); slash >= 0 {
			if err := v.mkdirAll(name[:slash], perm); err != nil {
				return err
			}
		}
		if err := v.mkdir(name, perm); !errors.Is(err, syscall.EEXIST) {
			return err
		}
		if attr, err = v.core.Resolve(name, true); errors.Is(err, syscall.ENOENT) {
			return syscall.EEXIST // a dangling link
		}
	}
	if err == nil && !attr.IsDir() {
		return syscall.ENOTDIR
	}
	return err
}

// Symlink makes newname a symbolic link to oldname, which can be any text.
func (v *Volume) Symlink(oldname, newname string) error {
	return v.doPath("symlink", newname, func() error {
		_, err := v.create(newname, volume.NewFile{Mode: syscall.S_IFLNK, Target: oldname})
		return err
	})
}

// Link makes newname a hard link to oldname. If that is a symbolic link, it is not followed.
func (v *Volume) Link(oldname, newname string) error {
	return v.doFile("link", oldname, false, func(attr *volume.Attr) error {
		dir, base, err := v.locateNew(newname)
		if err != nil {
			return err
		}
		return v.core.Link(attr.ID, dir, base, false)
	})
}

// Rename moves a file or directory atomically. It replaces a file at newname,
// or an empty directory.
func (v *Volume) Rename(oldname, newname string) error {
	return v.doPath("rename", oldname, func() error {
		fromDir, fromName, err := v.locate(oldname)
		if err != nil {
			return err
		}
		toDir, toName, err := v.locateNew(newname)
		if err != nil {
			return err
		}
		return v.core.Rename(fromDir, fromName, toDir, toName, 0)
	})
}

// locateNew is locate for a second name, which has not been checked.
func (v *Volume) locateNew(name string) (dir volume.ID, base string, err error) {
	if !validName(name) {
		return 0, "", fs.ErrInvalid
	}
	return v.locate(name)
}

// Remove removes a file or an empty directory.
func (v *Volume) Remove(name string) error {
	return v.doPath("remove", name, func() error {
		dir, base, err := v.locate(name)
		if err != nil {
			return err
		}
		if err := v.core.Unlink(dir, base); !errors.Is(err, syscall.EISDIR) {
			return err
		}
		return v.core.Rmdir(dir, base)
	})
}

// RemoveAll removes a name and all beneath it. A missing name is no error.
func (v *Volume) RemoveAll(name string) error {
	return v.doPath("removeall", name, func() error {
		for {
			dir, base, err := v.locate(name)
			if err == nil {
				_, err = v.core.Lookup(dir, base)
			}
			if errors.Is(err, syscall.ENOENT) {
				return nil
			} else if err != nil {
				return err
			}
			// Losing an entry to someone else who removes it is no reason to stop.
			if err := v.core.RemoveAll(dir, base); err != syscall.ENOENT && err != syscall.ESTALE { //nolint:errorlint // wrapped, they are the disk's
				return err
			}
		}
	})
}
