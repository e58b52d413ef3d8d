package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// PageSize is the unit in which a disk loses data.
const PageSize = 4096

// File is an open file of the store. Closing it does not disturb a read in progress.
type File struct {
	file *os.File
	dir  Dir
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	if err := f.dir.fault(OpRead, f.file.Name()); err != nil {
		return 0, err
	}
	return f.file.ReadAt(p, off)
}

// ReadPastBadPages is ReadAt, except that it asks again, page by page, where the
// disk fails. It gives zeros for the pages that fail again, and counts them.
func (f *File) ReadPastBadPages(p []byte, off int64) (done, unreadable int, err error) {
	if done, err = f.ReadAt(p, off); !errors.Is(err, syscall.EIO) {
		return done, 0, err
	}
	for done, err = 0, nil; done < len(p) && err == nil; {
		at := off + int64(done)
		part := p[done:min(len(p), done+int(PageSize-at%PageSize))]
		var n int
		if n, err = f.ReadAt(part, at); errors.Is(err, syscall.EIO) {
			clear(part)
			n, unreadable, err = len(part), unreadable+1, nil
		}
		done += n
	}
	return done, unreadable, err
}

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

// Truncate sets the file's length.
func (f *File) Truncate(size int64) error { return f.file.Truncate(size) }

// DropCache has later reads go to the disk.
func (f *File) DropCache() error { return unix.Fadvise(int(f.file.Fd()), 0, 0, unix.FADV_DONTNEED) }

// TryLock takes a flock of the given mode, and reports whether another holds one.
func (f *File) TryLock(mode int) (taken bool) {
	return errors.Is(unix.Flock(int(f.file.Fd()), mode|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// Size returns the file's length.
func (f *File) Size() (int64, error) {
	info, err := f.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Gone reports whether the file has been deleted, moved or replaced since it was opened.
func (f *File) Gone() bool {
	// Asking for the times would make the next write change them, and its sync slower.
	var named, open unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, f.file.Name(), 0, unix.STATX_INO, &named); err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	raw, err := f.file.SyscallConn()
	if err != nil {
		return false
	}
	same := true
	// This fails only for a file that has been closed meanwhile.
	_ = raw.Control(func(fd uintptr) {
		same = unix.Statx(int(fd), "", unix.AT_EMPTY_PATH, unix.STATX_INO, &open) != nil || open.Ino == named.Ino
	})
	return !same
}

// Name returns the file's path.
func (f *File) Name() string { return f.file.Name() }

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }

// Map maps the file's first bytes for reading, until unix.Munmap.
func (f *File) Map(size int) ([]byte, error) {
	return unix.Mmap(int(f.file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
}

// Lock waits for an exclusive flock, which Close gives up.
func (f *File) Lock() error { return unix.Flock(int(f.file.Fd()), unix.LOCK_EX) }

// Finish syncs the file unless writing it has failed, and closes it either way.
func (f *File) Finish(writeErr error) error {
	err := writeErr
	if err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
