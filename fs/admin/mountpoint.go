package admin

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// isAutomounted reports whether a mountpoint belongs to a direct or an indirect map of an
// automounter. To look inside would wait for that, while it is waiting for this mount.
func isAutomounted(mountpoint string) bool { return mounts.Locate(mountpoint).Mount.Type == "autofs" }

type mountedAlready struct{ error }

func (mountedAlready) Unwrap() error { return syscall.EALREADY }

// isMountedAlready reports whether the mountpoint shows the very snapshot or remote that is asked for.
func (d *daemon) isMountedAlready(snapshot string) bool {
	m, _ := mounts.At(d.mountpoint)
	switch {
	case !m.IsOurs() || m.Root != "/" || m.Snapshot() != snapshot:
		return false
	case d.remote != "":
		status, err := askStatus(m.Store())
		return err == nil && status.Device == m.Device && status.Remote == d.remote
	}
	return snapshot != "" && mounts.Locate(d.store).Is(m.Store()) && !isStale(d.mountpoint)
}

// refuseWrongDisk comes before a mount makes a new store.
func (d *daemon) refuseWrongDisk(typed string) error {
	if err := refuseBareMountpoint(d.store, typed); err != nil {
		return err
	}
	// The mark lies beneath any dead mount.
	if err := d.clearDeadMounts(); err != nil || isAutomounted(d.mountpoint) {
		return err
	}
	return refuseMissingDisk(d.mountpoint, d.store)
}

func (d *daemon) checkPlaces() error {
	switch {
	case mounts.Locate(d.store).Within(d.mountpoint):
		return fmt.Errorf("the store %s would lie inside its own mountpoint: choose two separate directories", d.store)
	case mounts.Locate(d.mountpoint).Within(d.store):
		return fmt.Errorf("the mountpoint %s lies inside the store: choose two separate directories", d.mountpoint)
	}
	switch m, ok := mounts.At(d.mountpoint); {
	case isAutomounted(d.mountpoint):
		return nil
	case !ok:
	case m.IsOurs() && isDead(m):
		return nil
	default:
		return fmt.Errorf("the mountpoint %s is busy: %s is mounted there already; unmount that or choose another",
			d.mountpoint, m.Source)
	}
	if info, err := os.Stat(d.mountpoint); err == nil && !info.IsDir() {
		return fmt.Errorf("the mountpoint %s is not a directory", d.mountpoint)
	}
	if holdsStore(d.mountpoint) {
		return fmt.Errorf("the mountpoint %s is a store: name the store first, then the mountpoint", d.mountpoint)
	}
	return nil
}

// clearDeadMounts comes just before mounting. Until then, programs get errors
// from a dead mount, and not the directory beneath it.
func (d *daemon) clearDeadMounts() error {
	for {
		m, ok := mounts.At(d.mountpoint)
		if !ok || !m.IsOurs() || !isDead(m) {
			return d.checkPlaces()
		}
		// Another process may have cleared it first.
		if err := m.Unmount(true); err != nil && !errors.Is(err, syscall.EINVAL) {
			return fmt.Errorf("%s is a dead mount: run 'umount -l' on it: %w", d.mountpoint, err)
		} else if now, _ := mounts.At(d.mountpoint); now == m {
			return fmt.Errorf("%s is a dead mount: run 'umount -l' on it", d.mountpoint)
		}
	}
}

// hasFiles reports whether a directory has entries, as far as it can be read.
func hasFiles(path string, butFor ...string) bool {
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return false
	}
	defer dir.Close() //nolint:errcheck // it is only read
	names, _ := dir.Readdirnames(len(butFor) + 1)
	return slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(butFor, name) })
}
