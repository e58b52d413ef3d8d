package mounts

import (
	"time"

	"golang.org/x/sys/unix"
)

// Watcher follows the mount table.
type Watcher struct{ fd int }

// Watch starts to follow the mount table.
func Watch() (Watcher, error) {
	fd, err := unix.Open(tablePath, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return Watcher{fd}, err
}

// AwaitChange returns when the table has changed since the last call, or sooner.
func (w Watcher) AwaitChange(patience time.Duration) {
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLPRI}}, int(patience.Milliseconds())) // a signal ends it sooner
}

// Close stops following the table.
func (w Watcher) Close() { _ = unix.Close(w.fd) }
