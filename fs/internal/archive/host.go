package archive

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

// host reads the files of the host with the rights of whoever imports.
type host struct{ rights.Caller }

// uninterrupted repeats a system call that a signal cut short, as happens on
// network and FUSE filesystems.
func uninterrupted[T int | int64](h host, call func() (T, error)) (n T, err error) {
	for {
		if h.Do(func() { n, err = call() }); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}

// hostID identifies a file of the host.
type hostID struct{ device, inode uint64 }

func hostIDOf(st *unix.Stat_t) hostID { return hostID{uint64(st.Dev), st.Ino} } //nolint:unconvert // Dev is narrower on MIPS

// statAt describes a name in a directory, or with "" the descriptor itself.
func (h host) statAt(fd int, name string) (st unix.Stat_t, err error) {
	_, err = uninterrupted(h, func() (int, error) {
		return 0, unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH)
	})
	return st, err
}

// openAt opens for reading, without following a link or waiting for a FIFO
// that has just taken the name.
func (h host) openAt(dir int, name string, flags int) (int, error) {
	flags |= unix.O_RDONLY | unix.O_CLOEXEC | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY
	return uninterrupted(h, func() (int, error) {
		fd, err := unix.Openat(dir, name, flags|unix.O_NOATIME, 0)
		if errors.Is(err, unix.EPERM) { // only the owner may spare the access time
			fd, err = unix.Openat(dir, name, flags, 0)
		}
		if err == nil && isTheStoresDescriptor(fd) {
			closeInput(fd)
			return -1, unix.EMFILE
		}
		return fd, err
	})
}

// isTheStoresDescriptor is true of the last quarter of those that the process may
// have. The kernel hands out the lowest that is free, so a deep tree leaves the store those.
func isTheStoresDescriptor(fd int) bool {
	const surelyNot = 32
	var limit unix.Rlimit
	return fd >= surelyNot && unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && uint64(fd) >= limit.Cur-limit.Cur/4
}

// closeInput closes a descriptor that was only read, so has nothing to lose.
func closeInput(fd int) { _ = unix.Close(fd) }

// listNames returns the sorted names in a directory.
func (h host) listNames(fd int, buffer []byte) (names []string, err error) {
	for {
		n, err := uninterrupted(h, func() (int, error) { return unix.Getdents(fd, buffer) })
		if err != nil {
			return nil, err
		} else if n == 0 {
			slices.Sort(names)
			return names, nil
		}
		_, _, names = unix.ParseDirent(buffer[:n], -1, names)
	}
}

func metadataOf(st *unix.Stat_t) metadata {
	m := metadata{
		mode: st.Mode, uid: st.Uid, gid: st.Gid, links: uint32(st.Nlink),
		atime: time.Unix(st.Atim.Unix()), mtime: time.Unix(st.Mtim.Unix()),
	}
	if m.isRegular() {
		m.size = st.Size
	} else if m.isDevice() {
		m.device = uint32(st.Rdev)
	}
	return m
}

// describeOpen returns the metadata of an open file or directory.
func (h host) describeOpen(fd int, buffer []byte) (m metadata, st unix.Stat_t, err error) {
	if st, err = h.statAt(fd, ""); err != nil {
		return m, st, err
	}
	m = metadataOf(&st)
	m.xattrs, err = h.readXattrs(buffer,
		func(dst []byte) (int, error) { return unix.Flistxattr(fd, dst) },
		func(name string, dst []byte) (int, error) { return unix.Fgetxattr(fd, name, dst) })
	return m, st, err
}

// describeSpecial returns the metadata of a file that must not be opened.
// hostPath stands in for the directory's descriptor where /proc is missing.
func (h host) describeSpecial(dir int, name, hostPath string, st *unix.Stat_t, buffer []byte) (metadata, error) {
	m := metadataOf(st)
	if m.isSymlink() {
		n, err := uninterrupted(h, func() (int, error) { return unix.Readlinkat(dir, name, buffer[:2*unix.PathMax]) })
		if err != nil {
			return m, err
		}
		m.target = string(buffer[:n])
	}
	var err error
	for _, path := range []string{fmt.Sprintf("/proc/self/fd/%d/%s", dir, name), hostPath} {
		m.xattrs, err = h.readXattrs(buffer,
			func(dst []byte) (int, error) { return unix.Llistxattr(path, dst) },
			func(name string, dst []byte) (int, error) { return unix.Lgetxattr(path, name, dst) })
		if !errors.Is(err, os.ErrNotExist) {
			break
		}
	}
	return m, err
}

func (h host) readXattrs(buffer []byte, list func([]byte) (int, error), get func(string, []byte) (int, error)) (xattrs, error) {
	// Most files have none, and the kernel allocates as much as it is offered.
	n, err := uninterrupted(h, func() (int, error) { return list(nil) })
	if err == nil && n > 0 {
		n, err = uninterrupted(h, func() (int, error) { return list(buffer[:maxXattrList]) })
	}
	if errors.Is(err, unix.EOPNOTSUPP) || err == nil && n == 0 {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("listing attributes: %w", err)
	}
	all := xattrs{}
	for name := range strings.SplitSeq(string(buffer[:n-1]), "\x00") {
		n, err := uninterrupted(h, func() (int, error) { return get(name, buffer[:maxXattrValue]) })
		if err == nil {
			all[name] = append([]byte{}, buffer[:n]...)
		} else if !errors.Is(err, unix.ENODATA) {
			return nil, fmt.Errorf("attribute %s: %w", name, err)
		}
	}
	return all, nil
}

// nextExtent finds the first data in [offset, size). It is empty if there is none.
func (h host) nextExtent(fd int, offset, size int64) tarfile.Extent {
	start, err := uninterrupted(h, func() (int64, error) { return unix.Seek(fd, offset, unix.SEEK_DATA) })
	if errors.Is(err, unix.ENXIO) || err == nil && start >= size {
		return tarfile.Between(size, size)
	} else if err == nil && start >= offset {
		if end, err := unix.Seek(fd, start, unix.SEEK_HOLE); err == nil && end > start {
			return tarfile.Between(start, min(end, size))
		}
	}
	// The filesystem cannot tell, but reading finds the zeros too.
	return tarfile.Between(offset, size)
}

// copyFile copies the first size bytes of a file, and returns how many it had.
func (h host) copyFile(write sink, fd int, size int64, buffer []byte) (int64, error) {
	for offset := int64(0); offset < size; {
		data := tarfile.Between(offset, size)
		if size > tarfile.ChunkSize {
			data = h.nextExtent(fd, offset, size)
		}
		for offset = data.Offset; offset < data.End(); {
			chunk := buffer[:min(data.End()-offset, tarfile.ChunkSize-offset%tarfile.ChunkSize)]
			n, err := uninterrupted(h, func() (int, error) { return unix.Pread(fd, chunk, offset) })
			if err != nil || n == 0 {
				return offset, blameSource(err)
			}
			if err := write(offset, chunk[:n]); err != nil {
				return offset, err
			}
			offset += int64(n)
		}
	}
	return size, nil
}
