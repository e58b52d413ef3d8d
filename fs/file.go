package fs

import (
	"cmp"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
)

// File is an open file or directory. It stays usable after it is renamed or
// removed, and is safe for concurrent use. A FIFO, socket or device can be
// opened, but has no content.
type File struct {
	volume *Volume
	inode  *openInode
	name   string
	flag   int
	isDir  bool

	// mu is shared by the calls in progress, so that Close can wait for them.
	mu     sync.RWMutex
	closed bool

	offsetMu sync.Mutex
	offset   int64 // in a directory, the cookie of the last entry read
}

var _ interface {
	fs.ReadDirFile
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
} = (*File)(nil)

// do runs fn while the file and its volume are open.
func (f *File) do(op string, fn func() error) error {
	return f.volume.do(op, f.name, func() error {
		f.mu.RLock()
		defer f.mu.RUnlock()
		if f.closed {
			return fs.ErrClosed
		}
		return fn()
	})
}

// doAtOffset is do for a call that uses the offset.
func (f *File) doAtOffset(op string, fn func() error) error {
	return f.do(op, func() error {
		f.offsetMu.Lock()
		defer f.offsetMu.Unlock()
		return fn()
	})
}

func (f *File) writable() bool { return f.flag&(os.O_WRONLY|os.O_RDWR) != 0 }

func (f *File) read(dst []byte, offset int64) (int, error) {
	if f.flag&os.O_WRONLY != 0 {
		return 0, syscall.EBADF
	}
	return f.volume.core.Read(f.inode.id, offset, dst)
}

// Read reads from the offset and advances it. If any of the bytes are damaged,
// it reads none.
func (f *File) Read(dst []byte) (n int, err error) {
	err = f.doAtOffset("read", func() error {
		n, err = f.read(dst, f.offset)
		f.offset += int64(n)
		return err
	})
	if err == nil && n == 0 && len(dst) > 0 {
		return 0, io.EOF
	}
	return n, err
}

// ReadAt implements [io.ReaderAt]. It decodes only the blocks that it touches.
func (f *File) ReadAt(dst []byte, offset int64) (n int, err error) {
	err = f.do("read", func() error {
		n, err = f.read(dst, offset)
		return err
	})
	if err == nil && n < len(dst) {
		return n, io.EOF
	}
	return n, err
}

// Write writes at the offset and advances it. With O_APPEND it writes at the
// end, and no other File's write comes in between. On an error it returns 0,
// though part of a large write may have reached the file.
func (f *File) Write(data []byte) (int, error) {
	return f.write(data, func() (err error) {
		f.offsetMu.Lock()
		defer f.offsetMu.Unlock()
		start := f.offset
		if f.flag&os.O_APPEND != 0 {
			start, err = f.inode.append(data)
		} else {
			err = f.inode.writeAt(data, start)
		}
		if err == nil {
			f.offset = start + int64(len(data))
		}
		return err
	})
}

// WriteAt implements [io.WriterAt]. It fails on a file opened with O_APPEND.
func (f *File) WriteAt(data []byte, offset int64) (int, error) {
	return f.write(data, func() error {
		if offset < 0 || f.flag&os.O_APPEND != 0 {
			return syscall.EINVAL
		}
		return f.inode.writeAt(data, offset)
	})
}

func (f *File) write(data []byte, put func() error) (int, error) {
	err := f.do("write", func() error {
		if !f.writable() {
			return syscall.EBADF
		} else if len(data) == 0 {
			return nil
		}
		if err := put(); err != nil || f.flag&syscall.O_DSYNC == 0 {
			return err
		}
		return f.sync()
	})
	if err != nil {
		return 0, err
	}
	return len(data), nil
}

// Seek implements [io.Seeker]. In a directory, it can only return to the start.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	err := f.doAtOffset("seek", func() error {
		switch {
		case f.isDir && (offset != 0 || whence != io.SeekStart), whence < io.SeekStart, whence > io.SeekEnd:
			return syscall.EINVAL
		case whence == io.SeekCurrent:
			offset += f.offset
		case whence == io.SeekEnd:
			attr, err := f.volume.core.Attr(f.inode.id)
			if err != nil {
				return err
			}
			offset += attr.Size
		}
		if offset < 0 {
			return syscall.EINVAL
		}
		f.offset = offset
		return nil
	})
	if err != nil {
		return 0, err
	}
	return offset, nil
}

// Truncate sets the size, and leaves the offset. What it adds is a hole.
func (f *File) Truncate(size int64) error {
	return f.do("truncate", func() error {
		if !f.writable() {
			return syscall.EINVAL
		}
		return f.inode.truncate(size)
	})
}

// Sync makes the file durable, and with it every change to names so far.
func (f *File) Sync() error { return f.do("sync", f.sync) }

// sync stores the data even if the times cannot be.
func (f *File) sync() error {
	timesErr := f.inode.storeTimes()
	syncErr := f.volume.core.Fsync(f.inode.id)
	return cmp.Or(timesErr, syncErr)
}

// Stat describes the file.
func (f *File) Stat() (info fs.FileInfo, err error) {
	err = f.do("stat", func() error {
		info, err = f.volume.describe(f.name, f.inode.id)
		return err
	})
	return info, err
}

// ReadDir implements [io/fs.ReadDirFile]. The entries are not sorted.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	err = f.doAtOffset("readdir", func() error {
		if !f.isDir {
			return syscall.ENOTDIR
		}
		entries, f.offset, err = f.volume.list(f.name, f.inode.id, f.offset, n)
		return err
	})
	if err == nil && n > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, err
}

// Close waits for the calls in progress and closes the file. It does not wait
// for the disk.
func (f *File) Close() error {
	return f.volume.do("close", f.name, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.closed {
			return fs.ErrClosed
		}
		f.closed = true
		defer f.volume.open.release(f.inode)
		if f.writable() {
			if err := f.volume.core.FlushIfAtRisk(f.inode.id); err != nil {
				return err
			}
		}
		return f.inode.storeTimes()
	})
}
