package fs

import (
	"errors"
	"io/fs"
	"math"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Stat describes a file, following a symbolic link. The result's Sys method
// returns a [*syscall.Stat_t], whose Blocks is the size after compression.
func (v *Volume) Stat(name string) (fs.FileInfo, error) { return v.stat("stat", name, true) }

// Lstat is Stat, except that it describes a symbolic link itself.
func (v *Volume) Lstat(name string) (fs.FileInfo, error) { return v.stat("lstat", name, false) }

func (v *Volume) stat(op, name string, followLast bool) (info fs.FileInfo, err error) {
	err = v.doFile(op, name, followLast, func(attr *volume.Attr) error {
		info, err = v.describe(name, attr.ID)
		return err
	})
	return info, err
}

func (v *Volume) describe(name string, id volume.ID) (fs.FileInfo, error) {
	attr, err := v.open.attr(id)
	if err != nil {
		return nil, err
	}
	return &fileInfo{path.Base(name), attr}, nil
}

// ReadLink returns the target of a symbolic link.
func (v *Volume) ReadLink(name string) (target string, err error) {
	err = v.doFile("readlink", name, false, func(attr *volume.Attr) error {
		if target = attr.Target; target == "" {
			return syscall.EINVAL
		}
		return nil
	})
	return target, err
}

// maxReadFile keeps a huge sparse file from taking all memory.
const maxReadFile = min(math.MaxInt, 16<<30)

// ReadFile returns a file's content. Above 16 GiB, it fails with EFBIG.
func (v *Volume) ReadFile(name string) (data []byte, err error) {
	err = v.doFile("read", name, true, func(attr *volume.Attr) error {
		if attr.Size > maxReadFile {
			return syscall.EFBIG
		}
		data = make([]byte, attr.Size)
		n, err := v.core.Read(attr.ID, 0, data)
		data = data[:n]
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

// ReadDir returns a directory's entries, sorted by name.
func (v *Volume) ReadDir(name string) (entries []fs.DirEntry, err error) {
	err = v.doFile("readdir", name, true, func(attr *volume.Attr) error {
		if !attr.IsDir() {
			return syscall.ENOTDIR
		}
		entries, _, err = v.list(name, attr.ID, 0, 0)
		return err
	})
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

// list returns the entries after a cookie, all of them unless limit is
// positive, and the cookie to go on from.
func (v *Volume) list(name string, dir volume.ID, after int64, limit int) ([]fs.DirEntry, int64, error) {
	if limit <= 0 {
		limit = math.MaxInt
	}
	found, err := v.core.ReadDir(dir, uint64(after), limit)
	entries := make([]fs.DirEntry, len(found))
	for i, e := range found {
		entries[i], after = &dirEntry{v, name, e}, int64(e.Cookie)
	}
	return entries, after, err
}

type dirEntry struct {
	volume *Volume
	dir    string
	entry  volume.Entry
}

func (e *dirEntry) Name() string      { return e.entry.Name }
func (e *dirEntry) IsDir() bool       { return e.Type().IsDir() }
func (e *dirEntry) Type() fs.FileMode { return fileMode(e.entry.Type) }
func (e *dirEntry) String() string    { return fs.FormatDirEntry(e) }

func (e *dirEntry) Info() (info fs.FileInfo, err error) {
	err = e.volume.do("lstat", path.Join(e.dir, e.entry.Name), func() error {
		if info, err = e.volume.describe(e.entry.Name, e.entry.ID); errors.Is(err, syscall.ESTALE) {
			return syscall.ENOENT
		}
		return err
	})
	return info, err
}
