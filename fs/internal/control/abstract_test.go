package control

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAbstractSocketServesItsOwnStoreAlone(t *testing.T) {
	store, other := t.TempDir(), t.TempDir()
	socket, sign, err := listenAbstract(store)
	if err := errors.Join(err, os.WriteFile(filepath.Join(other, sign), nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	if conn, err := Dial(store); err != nil || conn.Close() != nil {
		t.Errorf("its own store gives %v", err)
	}
	if _, err := Dial(other); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("a copy of the store gives %v", err)
	}
	if err := (&Listener{socket, store, sign}).Close(); err != nil {
		t.Fatal(err)
	}
	if left, err := os.ReadDir(store); len(left) > 0 || err != nil {
		t.Errorf("%v is left: %v", left, err)
	}
}

// A caller hands the daemon passwords and open files.
func TestStrangerAtADeadDaemonsNameIsNotCalled(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this test needs root")
	}
	store := t.TempDir()
	var st unix.Stat_t
	socket, sign, err := listenAbstract(store)
	if err != nil || errors.Join(socket.Close(), unix.Stat(store, &st)) != nil {
		t.Fatal(err)
	}
	listening := make(chan error)
	go func() {
		runtime.LockOSThread() // so the thread ends with the goroutine
		const keep, nobody = ^uintptr(0), 65534
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, keep, nobody, keep); errno != 0 {
			listening <- errno
			return
		}
		socket, err = net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: abstractName(&st, sign)})
		listening <- err
	}()
	if err := <-listening; err != nil {
		t.Fatal(err)
	}
	if _, err := Dial(store); !errors.Is(err, ErrNoDaemon) || socket.Close() != nil {
		t.Errorf("got %v", err)
	}
}
