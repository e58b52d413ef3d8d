// Package disk is the one place where segment and journal files meet the host's
// filesystem.
package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrDamaged matches every error that says stored bytes are wrong or missing.
var ErrDamaged = errors.New("stored data is damaged")

// ErrSyncFailed matches the error of a failed sync. The kernel may have dropped
// the unwritten pages, so a later sync that succeeds proves nothing.
var ErrSyncFailed = errors.New("sync failed")

type damageError string

func (e damageError) Error() string        { return string(e) }
func (e damageError) Is(target error) bool { return target == ErrDamaged }

// Damagef returns an error that matches ErrDamaged.
func Damagef(format string, args ...any) error {
	return damageError(fmt.Sprintf(format, args...))
}

// IsFull reports whether err came from a write that may succeed once there is room.
func IsFull(err error) bool {
	return (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && !errors.Is(err, ErrSyncFailed)
}

// IsPassing is IsFull, and also true if a file was not opened for lack of descriptors.
func IsPassing(err error) bool {
	return IsFull(err) || LacksDescriptors(err) && !errors.Is(err, ErrSyncFailed)
}

// LacksDescriptors reports whether the process or the machine has too many files open.
func LacksDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// Op is a kind of operation that a Fault can fail.
type Op int

// The operations on the disk.
const (
	OpCreate Op = iota
	OpWrite
	OpSync
	OpRename
	OpRemove
	OpRead // of a file or a directory; opening counts as one
)

// Fault runs before each operation on the disk; its error replaces the operation.
type Fault func(op Op, path string) error

// Dir is a directory of the store. Whatever it creates is open to its owner alone.
type Dir struct {
	Path  string
	Fault Fault
}

// Sub returns the subdirectory with the given name.
func (d Dir) Sub(name string) Dir { return Dir{Path: d.Join(name), Fault: d.Fault} }

// Join returns the path of a file in d.
func (d Dir) Join(name string) string { return filepath.Join(d.Path, name) }

func (d Dir) fault(op Op, path string) error {
	if d.Fault == nil {
		return nil
	}
	return d.Fault(op, path)
}

// Make creates d, durably, unless it exists.
func (d Dir) Make() error {
	err := os.Mkdir(d.Path, 0o700)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return Dir{Path: filepath.Dir(d.Path), Fault: d.Fault}.Sync()
}

// Names lists d in sorted order. A missing directory is empty.
func (d Dir) Names() ([]string, error) {
	dir, err := d.Open(".")
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	names, err := dir.file.Readdirnames(0)
	slices.Sort(names)
	return names, errors.Join(err, dir.Close())
}

// Size returns the length of a file, and whether there is one.
func (d Dir) Size(name string) (size int64, exists bool, err error) {
	if err := d.fault(OpRead, d.Join(name)); err != nil {
		return 0, false, err
	}
	info, err := os.Stat(d.Join(name))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, false, nil
	} else if err != nil {
		return 0, false, err
	}
	return info.Size(), true, nil
}

// Usage returns the space that d's files take on the disk, as far as it can be read.
func (d Dir) Usage() int64 {
	names, _ := d.Names()
	var total int64
	for _, name := range names {
		var st unix.Stat_t
		if unix.Lstat(d.Join(name), &st) == nil {
			total += st.Blocks * 512
		}
	}
	return total
}

// Create makes an empty file, replacing any of that name.
func (d Dir) Create(name string) (*File, error) {
	return d.open(OpCreate, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
}

// CreateNew makes an empty file, and fails with fs.ErrExist if the name is taken.
func (d Dir) CreateNew(name string) (*File, error) {
	return d.open(OpCreate, name, os.O_RDWR|os.O_CREATE|os.O_EXCL)
}

// Edit opens a file to be changed in place, and makes it if it is missing.
func (d Dir) Edit(name string) (*File, error) { return d.open(OpCreate, name, os.O_RDWR|os.O_CREATE) }

// Open opens a file for reading.
func (d Dir) Open(name string) (*File, error) { return d.open(OpRead, name, os.O_RDONLY) }

func (d Dir) open(op Op, name string, flags int) (*File, error) {
	if err := d.fault(op, d.Join(name)); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(d.Join(name), flags, 0o600)
	if err != nil {
		return nil, err
	}
	return &File{file: f, dir: d}, nil
}

// ReadFile returns a file's first bytes, up to a limit.
func (d Dir) ReadFile(name string, limit int) ([]byte, error) {
	f, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	content := make([]byte, limit)
	n, err := f.ReadAt(content, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return content[:n], errors.Join(err, f.Close())
}

// Remove deletes a file unless it is gone already.
func (d Dir) Remove(name string) error {
	if err := d.fault(OpRemove, d.Join(name)); err != nil {
		return err
	}
	if err := os.Remove(d.Join(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Sync makes d's names durable.
func (d Dir) Sync() error {
	f, err := os.Open(d.Path)
	if err != nil {
		return err
	}
	if err = d.fault(OpSync, d.Path); err == nil {
		err = f.Sync()
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrSyncFailed, err)
	}
	return errors.Join(err, f.Close())
}

// TempSuffix ends the name of a file that Replace has not finished.
const TempSuffix = ".tmp"

// Replace gives name the content that fill writes, atomically and durably.
func (d Dir) Replace(name string, fill func(*File) error) error {
	temp := name + TempSuffix
	f, err := d.Create(temp)
	if err != nil {
		return err
	}
	if err = f.Finish(fill(f)); err == nil {
		err = d.fault(OpRename, d.Join(name))
	}
	if err == nil {
		err = os.Rename(d.Join(temp), d.Join(name))
	}
	if err != nil {
		return errors.Join(err, d.Remove(temp))
	}
	return d.Sync()
}

// WriteFile is Replace for content that is already in memory.
func (d Dir) WriteFile(name string, content []byte) error {
	return d.Replace(name, func(f *File) error { return f.WriteAt(content, 0) })
}
