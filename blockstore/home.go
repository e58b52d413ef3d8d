package blockstore

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// home is a store's directory, and who the store in it is.
type home struct {
	path string // as the caller named it
	dir  disk.Dir
	lock *os.File

	id      string
	secrets segment.Secrets
	ring    []byte // the keys as they were stored at the opening; nil in a plain store
}

func (h *home) journalDir() disk.Dir { return h.dir.Sub("journal") }

// lockDir locks the directory itself, which needs no room and no write access.
func (h *home) lockDir(path string, opts Options) error {
	if opts.Create && !opts.ReadOnly {
		if err := os.MkdirAll(path, 0o700); err != nil {
			return err
		}
	}
	if err := h.pin(path, opts.fault); err != nil {
		return err
	}
	err := unix.Flock(int(h.lock.Fd()), lockMode(opts.ReadOnly)|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = ErrInUse
	}
	if err != nil {
		return errors.Join(err, h.lock.Close())
	}
	return nil
}

func lockMode(shared bool) int {
	if shared {
		return unix.LOCK_SH
	}
	return unix.LOCK_EX
}

// pin holds on to the directory, which may be moved while it is open, and another put in its place.
func (h *home) pin(path string, fault disk.Fault) (err error) {
	h.path, h.dir = path, disk.Dir{Path: path, Fault: fault}
	if target, err := os.Readlink(path); err == nil && strings.HasPrefix(path, "/proc/self/fd/") {
		h.path = target // the caller has pinned it too
	}
	if h.lock, err = os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return errors.Unwrap(err)
	}
	// badger takes only paths, so this one names the descriptor.
	pinned := fmt.Sprintf("/proc/self/fd/%d", h.lock.Fd())
	if _, err := os.Stat(pinned); err == nil {
		h.dir.Path = pinned
	}
	return nil
}

// unlockForBadger lets go of the store while badger may still use its path. That names
// the descriptor, which therefore must not come to mean another directory.
func (h *home) unlockForBadger() error {
	nowhere, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return errors.Join(err, h.lock.Close())
	}
	parked.Store(h.lock, nil)
	err = unix.Dup3(nowhere, int(h.lock.Fd()), unix.O_CLOEXEC)
	return errors.Join(err, unix.Close(nowhere))
}

// parked keeps those files from the garbage collector, which would close them.
var parked sync.Map

// named has an error speak of the store by the caller's path.
func (h *home) named(err error) error {
	if err == nil || h.dir.Path == h.path || !strings.Contains(err.Error(), h.dir.Path) {
		return err
	}
	return renamedError{strings.ReplaceAll(err.Error(), h.dir.Path, strings.TrimSuffix(h.path, "/")), err}
}

type renamedError struct {
	message string
	cause   error
}

func (e renamedError) Error() string { return e.message }
func (e renamedError) Unwrap() error { return e.cause }

// nameOf returns the caller's path to a directory of the store.
func (h *home) nameOf(dir disk.Dir) string {
	return strings.Replace(dir.Path, h.dir.Path, strings.TrimSuffix(h.path, "/"), 1)
}
