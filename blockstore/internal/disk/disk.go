// Package disk is the one place where segment and journal files meet the host's
// filesystem.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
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

// Op is a kind of operation that a Fault can fail.
type Op int

// The operations that change the disk.
const (
	OpCreate Op = iota
	OpWrite
	OpSync
	OpRename
	OpRemove
)

// Fault runs before each change to the disk; its error replaces the change.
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
	entries, err := os.ReadDir(d.Path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, nil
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
	if err := d.fault(OpCreate, d.Join(name)); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(d.Join(name), os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	return &File{file: f, dir: d}, nil
}

// Open opens a file for reading.
func (d Dir) Open(name string) (*File, error) {
	f, err := os.Open(d.Join(name))
	if err != nil {
		return nil, err
	}
	return &File{file: f, dir: d}, nil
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
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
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

// File is an open file of the store. Closing it does not disturb a read in progress.
type File struct {
	file *os.File
	dir  Dir
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (int, error) { return f.file.ReadAt(p, off) }

// WriteAt writes all of p at off.
func (f *File) WriteAt(p []byte, off int64) error {
	if err := f.dir.fault(OpWrite, f.file.Name()); err != nil {
		return err
	}
	_, err := f.file.WriteAt(p, off)
	return err
}

// Sync makes the file's content and size durable.
func (f *File) Sync() error {
	err := f.dir.fault(OpSync, f.file.Name())
	if err == nil {
		err = unix.Fdatasync(int(f.file.Fd()))
	}
	if err != nil {
		return fmt.Errorf("%w: %s: %w", ErrSyncFailed, f.file.Name(), err)
	}
	return nil
}

// DropCache has later reads go to the disk.
func (f *File) DropCache() error { return unix.Fadvise(int(f.file.Fd()), 0, 0, unix.FADV_DONTNEED) }

// Size returns the file's length.
func (f *File) Size() (int64, error) {
	info, err := f.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }
