// Package extract unpacks an export into a directory of the host.
//
// It works through open directories and follows no link, so nothing lands
// outside. A file takes its name only once it is whole.
package extract

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

// Guard refuses a directory that nothing may be unpacked into.
type Guard func(dir *unix.Stat_t) error

type extractor struct {
	guard   Guard
	tar     *tarfile.Reader
	problem func(path string, err error)
	buffer  []byte
	failed  map[string]bool // files whose names may still lead to what was there before
	// trail has the directories that lead to the last member, the top one first.
	trail []openDir
	// deepest is the path of the last directory that was entered. Those of the trail are starts of it.
	deepest string
}

type openDir struct {
	fd     int             // -1 if it could not be made
	length int             // of its path, and 0 for the top
	member *tarfile.Member // nil to leave its attributes alone
}

// Into unpacks a stream in which each directory is followed by all that is in
// it, and makes the result durable. Files that fail go to problem, and are no
// error. The directory top takes the attributes of "." only if it was empty.
func Into(top *os.File, stream io.Reader, guard Guard, problem func(path string, err error)) error {
	names, _ := top.Readdirnames(1)
	fd, err := unix.FcntlInt(top.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	x := &extractor{
		tar: tarfile.NewReader(stream), guard: guard, problem: problem, buffer: make([]byte, 1<<20),
		failed: map[string]bool{}, trail: []openDir{{fd: fd}},
	}
	for err == nil {
		var m *tarfile.Member
		if m, err = x.tar.Next(); err != nil {
			break
		} else if name := path.Clean(m.Name); name != "." {
			err = x.unpack(name, m)
		} else if len(names) == 0 {
			x.trail[0].member = m
		}
	}
	for len(x.trail) > 0 {
		x.leave()
	}
	if !errors.Is(err, io.EOF) {
		return err
	} else if err := unix.Syncfs(int(top.Fd())); err != nil {
		return &os.PathError{Op: "sync", Path: top.Name(), Err: err}
	}
	return nil
}

func (x *extractor) pathOf(dir openDir) string { return cmp.Or(x.deepest[:dir.length], ".") }

func (x *extractor) leave() {
	dir := x.trail[len(x.trail)-1]
	if x.trail = x.trail[:len(x.trail)-1]; dir.fd < 0 {
		return
	}
	var err error
	if dir.member != nil {
		err = setAttributes(dir.fd, ".", dir.member)
	}
	if err = errors.Join(err, unix.Close(dir.fd)); err != nil {
		x.problem(x.pathOf(dir), err)
	}
}

// streamError is a failure after which nothing more can be read.
type streamError struct{ error }

// unpack returns only the errors that every later member would meet too.
func (x *extractor) unpack(name string, m *tarfile.Member) (err error) {
	parentPath, base := path.Dir(name), path.Base(name)
	for len(x.trail) > 1 && x.pathOf(x.trail[len(x.trail)-1]) != parentPath {
		x.leave()
	}
	switch parent := x.trail[len(x.trail)-1]; {
	case x.pathOf(parent) != parentPath || base == "..":
		return fmt.Errorf("%s comes before its directory", name)
	case m.Mode&unix.S_IFMT == unix.S_IFDIR:
		dir := openDir{-1, len(name), m}
		x.deepest, m.Name = name, "" // a name for each level would take the square of the depth
		if parent.fd >= 0 {
			dir.fd, err = x.makeDir(parent.fd, base)
		}
		x.trail = append(x.trail, dir)
	case parent.fd >= 0: // or else the directory was reported
		err = x.replace(parent.fd, base, m)
	}
	// ENOSPC for an attribute says only that the filesystem has no place for one so large.
	isFull := errors.Is(err, unix.ENOSPC) && !errors.Is(err, errAttributes)
	if broken, ok := errors.AsType[streamError](err); ok {
		return broken.error
	} else if isFull || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EROFS) {
		return fmt.Errorf("%s: %w", name, err)
	} else if err != nil {
		x.problem(name, err)
		x.failed[name] = !errors.Is(err, errAttributes)
	}
	return nil
}

const dirFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC

var errNotDir = errors.New("a file or a link has this directory's name, so nothing in it was unpacked; move that away")

// makeDir opens a directory, which it makes if need be. It returns -1 with an error.
func (x *extractor) makeDir(parent int, name string) (int, error) {
	if err := unix.Mkdirat(parent, name, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return -1, err
	}
	fd, err := unix.Openat(parent, name, dirFlags, 0)
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return -1, errNotDir
	} else if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil {
		err = x.guard(&st)
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	// An earlier run may have left it read-only. If it stays so, its files will say.
	if st.Mode&0o300 != 0o300 {
		_ = unix.Fchmod(fd, st.Mode&0o7777|0o300)
	}
	return fd, nil
}

// replace puts anything but a directory in place of anything but a directory.
func (x *extractor) replace(dir int, name string, m *tarfile.Member) error {
	if m.Unusable != nil {
		return m.Unusable
	}
	temp := ".rdcfs-" + rand.Text()
	var err, attributesErr error
	switch fileType := m.Mode & unix.S_IFMT; {
	case m.HardLink:
		err = x.link(m.Target, dir, temp)
	case fileType == unix.S_IFREG:
		taken := unix.Fstatat(dir, name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil
		err = x.writeFile(dir, temp, m, taken)
	case fileType == unix.S_IFLNK:
		err = unix.Symlinkat(m.Target, dir, temp)
	default:
		err = unix.Mknodat(dir, temp, fileType|0o600, int(m.Device))
	}
	if err == nil && !m.HardLink {
		attributesErr = setAttributes(dir, temp, m)
	}
	if err == nil {
		err = unix.Renameat(dir, temp, dir, name)
	}
	// A rename between two names of one file leaves both.
	if err != nil || m.HardLink {
		if removeErr := unix.Unlinkat(dir, temp, 0); !errors.Is(removeErr, unix.ENOENT) {
			err = errors.Join(err, removeErr)
		}
	}
	return cmp.Or(err, attributesErr)
}

// writeFile syncs a file that is to replace another, so that a crash leaves one of the two.
func (x *extractor) writeFile(dir int, name string, m *tarfile.Member, sync bool) (err error) {
	fd, err := unix.Openat(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), path.Base(m.Name))
	defer func() { err = errors.Join(err, file.Close()) }()
	var end int64
	for _, e := range m.Extents {
		for offset := e.Offset; offset < e.End(); offset = end {
			chunk := x.buffer[:min(e.End()-offset, int64(len(x.buffer)))]
			if err := x.tar.ReadData(chunk); err != nil {
				return streamError{err}
			} else if _, err := file.WriteAt(chunk, offset); err != nil {
				return err
			}
			end = offset + int64(len(chunk))
		}
	}
	if end < m.Size {
		err = file.Truncate(m.Size)
	}
	if err == nil && sync {
		err = file.Sync()
	}
	return err
}

// link gives an earlier member another name.
func (x *extractor) link(target string, dir int, name string) error {
	if x.failed[path.Clean(target)] {
		return fmt.Errorf("it is a hard link to %s, which failed", path.Clean(target))
	}
	names := strings.Split(path.Clean(target), "/")
	from := x.trail[0].fd
	for _, element := range names[:len(names)-1] {
		next, err := unix.Openat(from, element, dirFlags|unix.O_PATH, 0)
		if err != nil {
			return err
		}
		defer unix.Close(next) //nolint:errcheck // it can neither read nor write
		from = next
	}
	return unix.Linkat(from, names[len(names)-1], dir, name, 0)
}
