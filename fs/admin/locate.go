package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// findStore returns the canonical path of a volume's store, or the address of a remote.
func findStore(target string) (string, error) {
	if isAddress(target) {
		return blockstore.CheckRemote(target)
	}
	path, err := mounts.Canonical(target)
	if err != nil {
		return "", err
	}
	if m, ok := mounts.At(path); ok && m.IsRdcfs() {
		return storeOf(m)
	} else if store, isSnapshot := m.SnapshotStore(); isSnapshot {
		return "", fmt.Errorf("%s shows one snapshot, and is not a volume: name its store, %s", target, store)
	}
	// A path inside a mount is more likely a mistake than a store to create there.
	m, ok := mounts.Find(func(m mounts.Mount) bool { return mounts.Within(path, m.Point) })
	if ok && m.IsRdcfs() && !holdsStore(path) {
		return "", fmt.Errorf("%s is not a volume, but lies inside one: name its mountpoint, %s", target, m.Point)
	}
	return path, nil
}

// isAddress reports whether a name is that of a remote that is no directory.
func isAddress(name string) bool {
	checked, err := blockstore.CheckRemote(name)
	return name != "" && (err != nil || !filepath.IsAbs(checked))
}

// storeOf makes sure that a mount's store is still where the mount table says.
func storeOf(m mounts.Mount) (string, error) {
	status, err := askStatus(m.Source)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return "", err
	case err == nil && status.Device != m.Device, errors.Is(err, control.ErrNoDaemon) && !m.ReadOnly && !isDead(m):
		return "", fmt.Errorf("%w from %s, or its daemon is out of reach from here: name the store where it is now", errMoved, m.Source)
	}
	return m.Source, nil
}

var errMoved = errors.New("the volume's store has been moved")

func holdsStore(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, "format"))
	info, journalErr := os.Lstat(filepath.Join(dir, "journal"))
	return err == nil && journalErr == nil && info.IsDir()
}

// located is a file inside a mounted volume.
type located struct {
	Path string // as the caller named it
	ID   volume.ID
}

// locate groups paths by the store that they lie in. A store's own directory
// stands for the root of its volume.
func locate(paths []string) (stores []string, files map[string][]located, err error) {
	files = map[string][]located{}
	for _, path := range paths {
		var st unix.Stat_t
		isRemote := blockstore.IsRemote(path)
		if err := unix.Stat(path, &st); err != nil && !isRemote {
			return nil, nil, fmt.Errorf("%s: %w", path, err)
		}
		m, inVolume := mounts.OnDevice(st.Dev)
		store, id := m.Source, volume.ID(st.Ino)
		switch {
		case isRemote && !inVolume:
			store, err = findStore(path)
			id = volume.Root
		case inVolume && files[store] == nil:
			store, err = storeOf(m)
		case inVolume:
		case holdsStore(path):
			store, err = mounts.Canonical(path)
			id = volume.Root
		default:
			err = notInVolume(path)
		}
		if err != nil {
			return nil, nil, err
		}
		if files[store] == nil {
			stores = append(stores, store)
		}
		files[store] = append(files[store], located{path, id})
	}
	return stores, files, nil
}

func notInVolume(path string) error { return fmt.Errorf("%s is not in a mounted rdcfs volume", path) }

// daemonStatus is a daemon's answer to statusCall.
type daemonStatus struct {
	Mountpoint string
	Device     string
	Closing    bool
	Encrypted  bool
	// AdmitsReaders comes with Closing, from a restore.
	AdmitsReaders bool
}

const (
	statusCall = "status"
	waitCall   = "wait"

	answerPatience = 2 * time.Second
	// lockPatience covers a daemon that has been killed or unmounted and does not know yet.
	lockPatience = 2 * time.Second
	pollInterval = 10 * time.Millisecond
)

func askStatus(store string) (status daemonStatus, err error) {
	conn, err := begin(store, statusCall, nil)
	if err != nil {
		return status, err
	}
	defer conn.Close() //nolint:errcheck // the answer says what became of the call
	if err = conn.SetDeadline(time.Now().Add(answerPatience)); err == nil {
		err = awaitDone(conn, Watcher{})
	}
	if err == nil {
		if err = conn.Decode(&status); err != nil {
			err = lostDaemon(err)
		}
	}
	return status, err
}

// acquire opens a store with open, or else finds the daemon that has it mounted.
// A reader also takes a restore for one.
// It waits for a daemon that is closing the store.
func acquire(ctx context.Context, store string, reader bool, open func() error) (*daemonStatus, error) {
	for since := time.Now(); ; time.Sleep(pollInterval) {
		abortIfDying(store)
		status, askErr := askStatus(store)
		_, mounted := mounts.Find(func(m mounts.Mount) bool { return m.IsRdcfs() && m.Device == status.Device })
		overdue := time.Since(since) > lockPatience
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case askErr == nil && status.AdmitsReaders && reader:
			return &status, nil
		case askErr == nil && status.Closing:
			since = time.Now()
			continue
		case askErr == nil && (mounted || overdue):
			return &status, nil
		case askErr == nil:
			continue
		case !errors.Is(askErr, control.ErrNoDaemon) && !errors.Is(askErr, errLostDaemon):
			return nil, askErr
		}
		if err := open(); !errors.Is(err, blockstore.ErrInUse) || overdue {
			return nil, advise(store, err)
		}
	}
}

// advise adds what to do about a store that does not open.
func advise(store string, err error) error {
	switch {
	case errors.Is(err, rights.ErrOwnersRights), errors.As(err, new(passwordError)):
	case errors.Is(err, blockstore.ErrInUse):
		if m, ok := mounts.Of(store); ok && m.ReadOnly {
			return fmt.Errorf("%w: %w", err, mountedReadOnly(m))
		}
		if m, ok := mounts.OfSnapshot(store); ok {
			return fmt.Errorf("%w by another process, perhaps for the snapshot on %s: wait for that to finish, or unmount it", err, m.Point)
		}
		return fmt.Errorf("%w by another process: wait for that to finish", err)
	case errors.Is(err, blockstore.ErrNeedsRepair):
		return fmt.Errorf("%w: copy the store if you can, then run 'rdcfs fsck --repair %s'", err, store)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: a store is open to its owner and root alone", err)
	}
	return err
}

func mountedReadOnly(m mounts.Mount) error {
	return fmt.Errorf("the volume is mounted read-only on %s: run 'rdcfs umount' on that first", m.Point)
}

// abortIfDying frees a killed daemon that cannot exit, because one of its
// threads is in the kernel, waiting for a request to its own mount.
func abortIfDying(store string) {
	m, mounted := mounts.Of(store) // first, so that it is not the next daemon's
	if !mounted {
		return
	}
	conn, err := control.Dial(store)
	if err != nil {
		return
	}
	defer conn.Close() //nolint:errcheck // nothing was written
	if conn.PeerIsDying() {
		_ = m.Abort() // if this fails, the store stays in use and says so
	}
}

// isDead reports whether a mount's daemon is gone.
func isDead(m mounts.Mount) bool {
	answer := make(chan error, 1)
	go rights.AsRoot(func() { answer <- unix.Statfs(m.Point, new(unix.Statfs_t)) })
	for start := time.Now(); time.Since(start) < answerPatience; abortIfDying(m.Source) {
		select {
		case err := <-answer:
			return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
		case <-time.After(10 * pollInterval):
		}
	}
	return false
}

// writeBack has the kernel hand the daemon the writes that it is caching.
func writeBack(store string) error {
	m, ok := mounts.Of(store)
	if !ok {
		return nil
	}
	dir, err := os.Open(m.Point)
	if err != nil {
		return nil //nolint:nilerr // the daemon asks the kernel too, only more slowly
	}
	// An error here is about some earlier write, whose writer has been told.
	_ = unix.Syncfs(int(dir.Fd()))
	return dir.Close()
}
