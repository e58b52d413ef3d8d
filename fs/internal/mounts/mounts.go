// Package mounts reads the kernel's mount table and removes mounts from it.
package mounts

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const tablePath = "/proc/self/mountinfo"

// Mount is a line of the mount table.
type Mount struct {
	Device     string // major:minor
	Root       string // the directory of the filesystem that shows at Point
	Point      string
	Type       string
	Source     string
	ReadOnly   bool
	AllowOther bool
	Guards     uintptr // those of MS_NOSUID and MS_NODEV that it has
}

// IsRdcfs reports whether m is a mounted volume, whose store is m.Source.
func (m Mount) IsRdcfs() bool { return m.IsOurs() && filepath.IsAbs(m.Source) }

// IsOurs reports whether m is a mounted volume, or the mount of one snapshot.
func (m Mount) IsOurs() bool { return m.Type == "fuse.rdcfs" }

// SnapshotSource is the source of a snapshot's mount. It is no absolute path, and so never passes for a volume's.
func SnapshotSource(store, name string) string { return name + "@" + store }

// SnapshotStore returns the store of a snapshot's mount.
func (m Mount) SnapshotStore() (store string, isSnapshot bool) {
	_, rest, _ := strings.Cut(m.Source, "@/")
	return "/" + rest, m.IsOurs() && !m.IsRdcfs()
}

// Find returns the newest mount that matches.
func Find(match func(Mount) bool) (Mount, bool) {
	table, _ := os.ReadFile(tablePath)
	for _, line := range slices.Backward(strings.Split(string(table), "\n")) {
		fields := strings.Split(line, " ")
		if dash := slices.Index(fields, "-"); dash >= 6 && dash+3 < len(fields) {
			m := Mount{
				Device: fields[2], Root: unescape(fields[3]), Point: unescape(fields[4]),
				Type: fields[dash+1], Source: unescape(fields[dash+2]), ReadOnly: strings.HasPrefix(fields[dash+3], "ro"),
			}
			m.AllowOther = strings.Contains(fields[dash+3], ",allow_other")
			if strings.Contains(fields[5], ",nosuid") {
				m.Guards |= unix.MS_NOSUID
			}
			if strings.Contains(fields[5], ",nodev") {
				m.Guards |= unix.MS_NODEV
			}
			if match(m) {
				return m, true
			}
		}
	}
	return Mount{}, false
}

// At returns what is mounted on a canonical path.
func At(path string) (Mount, bool) { return Find(func(m Mount) bool { return m.Point == path }) }

// Of returns where the store at a canonical path is mounted.
func Of(store string) (Mount, bool) {
	if m, ok := Find(func(m Mount) bool { return m.IsRdcfs() && m.Source == store && m.Root == "/" }); ok {
		return m, true
	}
	return Find(func(m Mount) bool { return m.IsRdcfs() && m.Source == store })
}

// OfSnapshot returns where some snapshot of the store at a canonical path is mounted.
func OfSnapshot(store string) (Mount, bool) {
	return Find(func(m Mount) bool {
		its, isSnapshot := m.SnapshotStore()
		return isSnapshot && its == store
	})
}

// OnDevice returns a mount of the volume that has the given st_dev.
func OnDevice(dev uint64) (Mount, bool) {
	device := fmt.Sprintf("%d:%d", unix.Major(dev), unix.Minor(dev))
	return Find(func(m Mount) bool { return m.IsRdcfs() && m.Device == device })
}

// unescape undoes the kernel's \ooo.
func unescape(field string) string {
	var plain []byte
	for i := 0; i < len(field); i++ {
		c := field[i]
		if c == '\\' && i+3 < len(field) {
			if n, err := strconv.ParseUint(field[i+1:i+4], 8, 8); err == nil {
				c, i = byte(n), i+3
			}
		}
		plain = append(plain, c)
	}
	return string(plain)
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
		if err != nil {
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
