// Package control is the channel from a command to the daemon of a mounted
// store: a socket in the store or, where there can be none, an abstract one. Either
// is open to the store's owner and root alone.
//
// A caller sends one byte, the protocol's version, which may carry an open
// file. Gob values follow in both directions.
package control

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const version = 1

// ErrNoDaemon says that nothing listens in the store.
var ErrNoDaemon = errors.New("no daemon is running")

func dial(address string) (*Conn, error) {
	socket, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: address})
	if err != nil {
		return nil, withoutAddress(err)
	}
	conn, err := newConn(socket)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return conn, nil
}

// withoutAddress drops the name under /proc, which would tell a user nothing.
func withoutAddress(err error) error {
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Err
	}
	return err
}

// Listener accepts callers.
type Listener struct {
	listener *net.UnixListener
	store    string
	file     string // in the store, by which callers find it
}

// Listen replaces any socket in a store that the caller has locked.
func Listen(store string) (*Listener, error) {
	stale, _ := signsIn(store)
	for _, sign := range stale {
		_ = os.Remove(filepath.Join(store, sign)) // it does no harm if it stays
	}
	listener, err := listenInStore(store)
	if err == nil {
		return &Listener{listener, store, socketName}, nil
	}
	// Filesystems refuse a socket with all kinds of errors, and some leave a regular file.
	if removeErr := os.Remove(filepath.Join(store, socketName)); removeErr != nil && !errors.Is(removeErr, fs.ErrNotExist) {
		return nil, err // something else has the name
	}
	listener, sign, abstractErr := listenAbstract(store)
	if abstractErr != nil {
		return nil, errors.Join(err, abstractErr)
	}
	return &Listener{listener, store, sign}, nil
}

// Accept returns the next caller who is root, or the user whom the daemon acts for.
func (l *Listener) Accept() (*Conn, error) {
	for {
		socket, err := l.listener.AcceptUnix()
		if err != nil {
			return nil, err
		}
		conn, err := newConn(socket)
		if err == nil && (conn.PeerIsRoot() || int(conn.peer.Uid) == os.Geteuid()) {
			return conn, nil
		}
		_ = socket.Close() // nothing was written to it
	}
}

// Close stops listening, after the store has been closed. It removes the socket
// unless the store has been opened again, when the socket may be another daemon's.
func (l *Listener) Close() error {
	err := l.listener.Close()
	if dir, openErr := os.Open(l.store); openErr == nil {
		if unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			_ = os.Remove(filepath.Join(l.store, l.file)) // a stale socket does no harm
		}
		err = errors.Join(err, dir.Close())
	}
	return err
}

// Conn is one call.
type Conn struct {
	*net.UnixConn
	*gob.Encoder
	*gob.Decoder
	peer *unix.Ucred
}

func newConn(socket *net.UnixConn) (*Conn, error) {
	conn := &Conn{UnixConn: socket}
	conn.Encoder, conn.Decoder = gob.NewEncoder(conn), gob.NewDecoder(conn)
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	var credErr error
	err = raw.Control(func(fd uintptr) {
		conn.peer, credErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	return conn, errors.Join(err, credErr)
}

func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.UnixConn.Read(p)
	return n, withoutAddress(err)
}

func (c *Conn) Write(p []byte) (int, error) {
	n, err := c.UnixConn.Write(p)
	return n, withoutAddress(err)
}

// PeerIsRoot reports whether the other process is root's.
func (c *Conn) PeerIsRoot() bool { return c.peer.Uid == 0 }

// Dial connects to a store's daemon.
func Dial(store string) (*Conn, error) {
	conn, err := dialInStore(store)
	if errors.Is(err, fs.ErrNotExist) {
		conn, err = dialAbstract(store)
	}
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s: %w: only the store's owner and root may do this", store, syscall.EACCES)
	case err != nil:
		return nil, ErrNoDaemon
	}
	return conn, nil
}

// PeerIsDying reports whether the other process has been killed and is not gone yet.
func (c *Conn) PeerIsDying() bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.peer.Pid))
	for line := range strings.Lines(string(status)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":\t")
		pending, _ := strconv.ParseUint(value, 16, 64)
		if name == "State" && strings.HasPrefix(value, "Z") || name == "SigPnd" && pending&(1<<(syscall.SIGKILL-1)) != 0 {
			return true
		}
	}
	return false
}

// Greet starts a call, and hands over file unless that is nil.
func (c *Conn) Greet(file *os.File) error {
	send := func(rights []byte) error {
		_, _, err := c.WriteMsgUnix([]byte{version}, rights, nil)
		return withoutAddress(err)
	}
	if file == nil {
		return send(nil)
	}
	// Fd would make the file blocking, and so impossible to interrupt.
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) { sendErr = send(unix.UnixRights(int(fd))) })
	return errors.Join(err, sendErr)
}

// ReadGreeting returns the file that came with the call, or nil.
func (c *Conn) ReadGreeting() (*os.File, error) {
	greeting, rights := make([]byte, 1), make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := c.ReadMsgUnix(greeting, rights)
	if err != nil {
		return nil, err
	}
	var file *os.File
	if messages, err := unix.ParseSocketControlMessage(rights[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			name, _ := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fds[0]))
			file = os.NewFile(uintptr(fds[0]), name)
		}
	}
	if greeting[0] != version {
		return file, errors.New("the daemon is from another release of rdcfs: unmount with umount(8) and mount again")
	}
	return file, nil
}
