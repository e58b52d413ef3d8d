package admin

// This file alone decides what an operand means: which volume, which part or
// snapshot of it, and whether it may be changed through that path.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// intent says what a command means to do to a volume.
type intent bool

const (
	toRead   intent = false
	toChange intent = true
)

func findPlace(path string) (mounts.Place, error) {
	canonical, err := mounts.Canonical(path)
	if err != nil {
		return mounts.Place{}, err
	}
	return mounts.Locate(canonical), nil
}

// findStore returns the canonical path of a whole volume's store, or the address of a remote.
func findStore(target string, want intent) (string, error) {
	if isAddress(target) {
		return blockstore.CheckRemote(target)
	}
	p, err := findPlace(target)
	if err != nil {
		return "", err
	}
	switch m := p.Mount; {
	case m.IsRdcfs() && p.Folder == "/":
		if want == toChange && m.ReadOnlyHere {
			return "", readOnlyMount(target, m)
		}
		return storeOf(m)
	case !m.IsOurs(), p.Folder != "/" && (holdsStore(p.Path) || blockstore.IsRemote(p.Path)):
		// The kernel would refuse to open the store for writing, but its daemon has another way to it.
		if want == toChange && m.ReadOnlyHere && hasDaemon(p.Path) {
			return "", readOnlyPath(target)
		}
		return p.Path, nil
	case m.Snapshot() != "":
		return "", fmt.Errorf("%s shows one snapshot, and is not a volume: name its store, %s", target, m.Store())
	default: // more likely a mistake than a store to create there
		if whole, _ := mounts.Of(m.Source); whole.Root == "/" {
			return "", fmt.Errorf("%s is not a volume, but lies inside one: name its mountpoint, %s", target, whole.Point)
		}
		return "", fmt.Errorf("%s is not a volume, but lies inside one: name its store, %s", target, m.Source)
	}
}

// isAddress reports whether a name is that of a remote that is no directory.
func isAddress(name string) bool {
	checked, err := blockstore.CheckRemote(name)
	return name != "" && (err != nil || !filepath.IsAbs(checked))
}

func holdsStore(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, "format"))
	info, journalErr := os.Lstat(filepath.Join(dir, "journal"))
	return err == nil && journalErr == nil && info.IsDir()
}

// hasDaemon reports whether a volume is mounted from a store, in any mount namespace.
func hasDaemon(store string) bool {
	status, err := askStatus(store)
	return err == nil && status.Mountpoint != ""
}

// storeOf makes sure that a mount's store is still where the mount table says.
func storeOf(m mounts.Mount) (string, error) {
	status, err := askStatus(m.Source)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return "", err
	case err == nil && status.Device != m.Device && isDead(m):
		return "", fmt.Errorf("%s is left from a daemon that has died: unmount it, and name %s", m.Point, mountpointOf(m.Source, status.Mountpoint))
	case err == nil && status.Device != m.Device, errors.Is(err, control.ErrNoDaemon) && !m.ReadOnly && !isDead(m):
		return "", fmt.Errorf("%w from %s, or its daemon is out of reach from here: name the store where it is now", errMoved, m.Source)
	}
	return m.Source, nil
}

// refuseDead is for a path, perhaps empty, whose store has no daemon.
func refuseDead(path string) error {
	if path == "" {
		return nil
	}
	p, err := findPlace(path)
	if err == nil && p.Mount.IsRdcfs() && !p.Mount.ReadOnly && isDead(p.Mount) {
		return fmt.Errorf("the daemon of %s has died, and the last writes may be lost: mount it again (%w)", p.Mount.Point, syscall.ENOTCONN)
	}
	return err
}

// mountpointOf returns where a store is mounted now. Its first mount may have gone, and left a bind mount.
func mountpointOf(store, first string) string {
	if m, ok := mounts.At(first); ok && m.IsRdcfs() {
		return first
	} else if m, ok := mounts.Of(store); ok {
		return m.Point
	}
	return first
}

var errMoved = errors.New("the volume's store has been moved")

// readOnlyError refuses a change.
type readOnlyError string

func (e readOnlyError) Error() string { return string(e) }
func (readOnlyError) Unwrap() error   { return syscall.EROFS }

func readOnlyPath(path string) error {
	return readOnlyError(path + " is read-only, so nothing is changed through it")
}

func mountedReadOnly(m mounts.Mount) error {
	return readOnlyError("the volume is mounted read-only on " + m.Point + ": run 'rdcfs umount' on that first")
}

func readOnlyMount(path string, m mounts.Mount) error {
	if m.IsRdcfs() && m.ReadOnly {
		return mountedReadOnly(m)
	}
	return readOnlyPath(path)
}

// located is a file of a volume.
type located struct {
	Path string // as the caller named it
	ID   volume.ID
	// Snapshot is set if that is mounted by itself, where files have the ids of the live tree.
	Snapshot string
}

// findFile returns the mount that shows a file. The directory of a store or a
// remote stands for the root of its volume, and has a zero mount.
func findFile(path string, want intent) (located, mounts.Mount, error) {
	var st unix.Stat_t
	err := unix.Stat(path, &st)
	m, inVolume := mounts.OnDevice(st.Dev)
	switch {
	case err == nil && inVolume:
	case blockstore.IsRemote(path), err == nil && holdsStore(path):
		return located{Path: path, ID: volume.Root}, mounts.Mount{}, nil
	case err != nil:
		return located{}, m, fmt.Errorf("%s: %w", path, err)
	default:
		return located{}, m, fmt.Errorf("%s is not in a mounted rdcfs volume", path)
	}
	// Of the mounts of one device, the kernel knows which one the path leads through.
	var through unix.Statfs_t
	if want == toChange {
		err = unix.Statfs(path, &through)
	} else if m.Snapshot() != "" && isStale(path) {
		err = syscall.ESTALE
	}
	if err != nil {
		return located{}, m, fmt.Errorf("%s: %w", path, err)
	} else if through.Flags&unix.ST_RDONLY != 0 {
		return located{}, m, readOnlyMount(path, m)
	}
	return located{path, volume.ID(st.Ino), m.Snapshot()}, m, nil
}

// isStale reports whether a file's mounted snapshot has been deleted, so that another may
// have its name. It asks what the kernel does not cache.
func isStale(path string) bool {
	_, err := unix.Getxattr(path, volume.CodecXattr, nil)
	return errors.Is(err, unix.ESTALE)
}

// volumeFiles are the operands that lie in one volume.
type volumeFiles struct {
	store string
	files []located
}

// findFiles groups paths by their volume. It goes on past those that fail, and returns their errors.
func findFiles(paths []string, want intent) (groups []*volumeFiles, failures error) {
	byStore, checked := map[string]*volumeFiles{}, map[string]bool{}
	for _, path := range paths {
		file, m, err := findFile(path, want)
		store := m.Store()
		switch {
		case err != nil:
		case !m.IsOurs():
			store, err = findStore(path, want)
		case m.IsRdcfs() && !checked[m.Device]:
			_, err = storeOf(m)
			checked[m.Device] = err == nil
		}
		if err != nil {
			failures = errors.Join(failures, err)
			continue
		}
		if byStore[store] == nil {
			byStore[store] = &volumeFiles{store: store}
			groups = append(groups, byStore[store])
		}
		byStore[store].files = append(byStore[store].files, file)
	}
	return groups, failures
}

// fileIn returns the id of an open file in the volume of a store, or 0 if it lies elsewhere.
func fileIn(store string, file *os.File) volume.ID {
	info, err := file.Stat()
	if err != nil {
		return 0
	}
	st, _ := info.Sys().(*syscall.Stat_t)
	if m, ok := mounts.OnDevice(st.Dev); ok && m.IsRdcfs() && mounts.Locate(store).Is(m.Source) {
		return volume.ID(st.Ino)
	}
	return 0
}

// outsideOf checks the directories that are to hold a copy of a store.
type outsideOf struct {
	store string
	// mountpoint may be empty. A daemon's first push can begin before the mount table has it.
	mountpoint string
}

// CheckDir refuses a directory that would be lost with the store, or that its own daemon would have to serve.
func (o outsideOf) CheckDir(dir string) error {
	if !filepath.IsAbs(dir) {
		return nil
	}
	p, err := findPlace(dir)
	if err == nil && (p.Needs(o.store) || p.Overlaps(o.store) || o.mountpoint != "" && p.Within(o.mountpoint)) {
		return fmt.Errorf("%s overlaps the volume or its store: choose a directory of its own", dir)
	}
	return err
}

func (j *job) checkOutside(dir string) error { return outsideOf{store: j.storePath}.CheckDir(dir) }
