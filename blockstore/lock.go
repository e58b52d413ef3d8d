package blockstore

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// lockDir locks the directory itself, which needs no room and no write access.
func (s *Store) lockDir(create bool) (err error) {
	if create && !s.readOnly {
		if err := os.MkdirAll(s.dir.Path, 0o700); err != nil {
			return err
		}
	}
	if s.lock, err = os.OpenFile(s.dir.Path, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return errors.Unwrap(err)
	}
	mode := unix.LOCK_EX
	if s.readOnly {
		mode = unix.LOCK_SH
	}
	if err = unix.Flock(int(s.lock.Fd()), mode|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = ErrInUse
	}
	if err != nil {
		return errors.Join(err, s.lock.Close())
	}
	// The store may be moved while it is open, and another put in its place.
	// badger takes only paths, so this one names the descriptor.
	pinned := fmt.Sprintf("/proc/self/fd/%d", s.lock.Fd())
	if _, err := os.Stat(pinned); err == nil {
		s.dir.Path = pinned
	}
	return nil
}
