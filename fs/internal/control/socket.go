package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

const socketName = "control"

// listenInStore replaces any socket that the store has.
func listenInStore(store string) (*net.UnixListener, error) {
	path := filepath.Join(store, socketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	dir, err := os.OpenFile(store, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer dir.Close() //nolint:errcheck // it can neither read nor write
	// The socket's own path may be too long for an address.
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, withoutAddress(err))
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// dialInStore follows no link, with which a store's owner could send root to another store's daemon.
func dialInStore(store string) (*Conn, error) {
	file, err := os.OpenFile(filepath.Join(store, socketName), unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close() //nolint:errcheck // it can neither read nor write
	var st unix.Stat_t
	if unix.Fstat(int(file.Fd()), &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFSOCK || st.Nlink > 1 {
		return nil, syscall.ENOTSOCK
	}
	return dial(fmt.Sprintf("/proc/self/fd/%d", file.Fd()))
}
