package extract

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

var errAttributes = errors.New("unpacked, but without its")

// setAttributes sets all that it can, and returns the first failure. What only
// root may set is no failure for anyone else.
func setAttributes(dir int, name string, m *tarfile.Member) (failure error) {
	note := func(what string, err error) {
		if err != nil && failure == nil {
			failure = fmt.Errorf("%w %s: %w", errAttributes, what, err)
		}
	}
	isRoot, mode := os.Geteuid() == 0, m.Mode&0o7777
	if err := unix.Fchownat(dir, name, int(m.UID), int(m.GID), unix.AT_SYMLINK_NOFOLLOW); err != nil {
		// It must not run as someone else than it did.
		if mode &^= unix.S_ISUID | unix.S_ISGID; isRoot {
			note("owner", err)
		}
	}
	viaDir := fmt.Sprintf("/proc/self/fd/%d/%s", dir, name)
	isLink := m.Mode&unix.S_IFMT == unix.S_IFLNK
	for _, list := range []string{acl.AccessXattr, acl.DefaultXattr} {
		if m.Xattrs[list] == nil && !isLink && (list == acl.AccessXattr || name == ".") {
			_ = unix.Lremovexattr(viaDir, list) // it may have inherited one, and most have not
		}
	}
	// An access list sets the mode, which may forbid setting the others.
	for _, lists := range []bool{false, true} {
		for key, value := range m.Xattrs {
			if strings.HasPrefix(key, "system.") != lists {
				continue
			} else if err := unix.Lsetxattr(viaDir, key, value, 0); isRoot || !errors.Is(err, unix.EPERM) {
				note("attribute "+key, err)
			}
		}
	}
	note("times", setTimes(dir, name, m.Atime, m.Mtime))
	if !isLink {
		note("mode", unix.Fchmodat(dir, name, mode, 0))
	}
	return failure
}

func setTimes(dir int, name string, atime, mtime time.Time) error {
	access, accessErr := unix.TimeToTimespec(atime)
	change, changeErr := unix.TimeToTimespec(mtime)
	if err := errors.Join(accessErr, changeErr); err != nil {
		return err
	}
	return unix.UtimesNanoAt(dir, name, []unix.Timespec{access, change}, unix.AT_SYMLINK_NOFOLLOW)
}
