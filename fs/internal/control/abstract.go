package control

// A filesystem such as exFAT holds no sockets. The daemon then listens in the
// kernel's abstract namespace, and leaves the random end of the name on an empty
// file in the store, which even a full disk takes.
//
// That namespace has no permissions, and shows its names to all. So:
//   - the name is new each time, and nobody can take it first;
//   - it has the store's device and inode, so a file copied from another store leads nowhere;
//   - a caller checks who listens, since anyone can take the name once the daemon has died.

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const signPrefix = socketName + "."

func abstractName(store *unix.Stat_t, sign string) string {
	return fmt.Sprintf("@rdcfs/%d/%d/%s", store.Dev, store.Ino, sign)
}

// signsIn returns the files that tell where a daemon listens, or did.
func signsIn(store string) (signs []string, err error) {
	dir, err := os.OpenFile(store, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	names, err := dir.Readdirnames(0)
	for _, name := range names {
		if token, ok := strings.CutPrefix(name, signPrefix); ok && len(token) == 2*tokenSize {
			signs = append(signs, name)
		}
	}
	return signs, errors.Join(err, dir.Close())
}

const tokenSize = 16

// listenAbstract returns the name of the file that it leaves in the store.
func listenAbstract(store string) (_ *net.UnixListener, sign string, err error) {
	var st unix.Stat_t
	if err := unix.Stat(store, &st); err != nil {
		return nil, "", err
	}
	var token [tokenSize]byte
	rand.Read(token[:])
	sign = fmt.Sprintf("%s%x", signPrefix, token)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: abstractName(&st, sign)})
	if err != nil {
		return nil, "", err
	}
	file, err := os.OpenFile(filepath.Join(store, sign), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = file.Close()
	}
	if err != nil {
		return nil, "", errors.Join(err, listener.Close())
	}
	return listener, sign, nil
}

func dialAbstract(store string) (*Conn, error) {
	var st unix.Stat_t
	signs, err := signsIn(store)
	if err != nil || unix.Stat(store, &st) != nil {
		return nil, ErrNoDaemon
	}
	self := uint32(os.Geteuid())
	for _, sign := range signs {
		conn, err := dial(abstractName(&st, sign))
		if err != nil {
			continue
		}
		daemon := conn.peer.Uid
		trusted := daemon == 0 || daemon == st.Uid
		if daemon == self || trusted && self == 0 {
			return conn, nil
		}
		if _ = conn.Close(); trusted { // nothing was written to it
			return nil, fs.ErrPermission // as the daemon would hang up
		}
	}
	return nil, ErrNoDaemon
}
