// Package mounts reads the kernel's mount table, tells where a path leads, and removes mounts.
package mounts

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Mount is a line of the mount table.
type Mount struct {
	id, parent int

	Device string // major:minor
	Root   string // the directory of the filesystem that shows at Point
	Point  string
	Type   string
	Source string
	// ReadOnly is the filesystem's state. ReadOnlyHere is also set for a read-only bind mount of a writable one.
	ReadOnly, ReadOnlyHere bool
	AllowOther             bool
	Guards                 uintptr // those of MS_NOSUID and MS_NODEV that it has
}

// IsRdcfs reports whether m shows a volume or a part of one, whose store is m.Source.
func (m Mount) IsRdcfs() bool { return m.IsOurs() && filepath.IsAbs(m.Source) }

// IsOurs reports whether m is a mounted volume, or the mount of one snapshot.
func (m Mount) IsOurs() bool { return m.Type == "fuse.rdcfs" }

// SnapshotSource is the source of a snapshot's mount. It is no absolute path, and so never passes for a volume's.
func SnapshotSource(store, name string) string { return name + "@" + store }

// Snapshot returns the name of the snapshot that m is the mount of, or nothing.
func (m Mount) Snapshot() string {
	if !m.IsOurs() || m.IsRdcfs() {
		return ""
	}
	name, _, _ := strings.Cut(m.Source, "@/")
	return name
}

// Store returns the store of a mounted volume or snapshot.
func (m Mount) Store() string {
	if name := m.Snapshot(); name != "" {
		return strings.TrimPrefix(m.Source, name+"@")
	}
	return m.Source
}

// Canonical returns a path as the mount table would show it. Its last elements
// need not exist, and the last one may be a mount that does not answer.
func Canonical(path string) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	resolved, rest := "/", strings.Split(path, "/")
	if !filepath.IsAbs(path) {
		var err error
		if resolved, err = unix.Getwd(); err != nil {
			return "", fmt.Errorf("the current directory: %w", err)
		}
	}
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil || leadsElsewhere(next, target) {
			resolved = next
			continue
		}
		if links++; links > 40 {
			return "", &fs.PathError{Op: "resolve", Path: path, Err: syscall.ELOOP}
		} else if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved, nil
}

// leadsElsewhere reports whether a link of /proc goes to another place than its
// text names here, as /proc/PID/root does for a process in a container.
func leadsElsewhere(link, target string) bool {
	if !Within(link, "/proc") || !filepath.IsAbs(target) {
		return false
	}
	const wanted = unix.STATX_INO | unix.STATX_MNT_ID
	var actual, named unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, link, unix.AT_STATX_DONT_SYNC, wanted, &actual) == nil &&
		(unix.Statx(unix.AT_FDCWD, target, unix.AT_STATX_DONT_SYNC, wanted, &named) != nil || actual.Mnt_id != named.Mnt_id || actual.Ino != named.Ino)
}

// Within reports whether a canonical path is dir or lies beneath it.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// Helper returns the program through which users other than root mount.
func Helper() string {
	if _, err := exec.LookPath("fusermount3"); err == nil {
		return "fusermount3"
	}
	return "/bin/fusermount3"
}

// Unmount returns EBUSY if the mount is in use, unless lazy, which removes it
// from the table at once and ends it when its last user is done.
func (m Mount) Unmount(lazy bool) error {
	// The call goes by the path, and would remove whatever shows there.
	if top := Locate(m.Point).Mount; top.id != m.id {
		if _, exists := Find(func(other Mount) bool { return other.id == m.id && other.Device == m.Device }); exists {
			return fmt.Errorf("%s is mounted over it", top.Source)
		}
		return syscall.EINVAL
	}
	flags, args := unix.UMOUNT_NOFOLLOW, "-u"
	if lazy {
		flags, args = flags|unix.MNT_DETACH, "-uz"
	}
	if err := unix.Unmount(m.Point, flags); !errors.Is(err, unix.EPERM) {
		return err
	}
	helper := exec.Command(Helper(), args, "--", m.Point)
	helper.Env = append(os.Environ(), "LC_ALL=C")
	output, err := helper.CombinedOutput()
	switch {
	case err == nil || len(output) == 0:
		return err
	case strings.Contains(string(output), "busy"):
		return syscall.EBUSY
	}
	return errors.New(strings.TrimSpace(string(output)))
}

// Abort fails all the mount's requests, present and future. The mount stays, or
// its writers would go on, with no error, into the directory beneath.
func (m Mount) Abort() error {
	_, minor, _ := strings.Cut(m.Device, ":")
	if os.WriteFile("/sys/fs/fuse/connections/"+minor+"/abort", []byte("1"), 0) == nil {
		return nil
	}
	// A forced unmount aborts first, and then fails while this keeps the mount busy.
	holder, err := unix.Open(m.Point, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(holder) //nolint:errcheck // it can neither read nor write
	if top, _ := At(m.Point); top != m {
		return fmt.Errorf("the mount is no longer the one at %s", m.Point)
	}
	if err := unix.Unmount(m.Point, unix.UMOUNT_NOFOLLOW|unix.MNT_FORCE); !errors.Is(err, unix.EBUSY) {
		return err
	}
	return nil
}
