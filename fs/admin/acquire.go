package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// daemonStatus is a daemon's answer to statusCall.
type daemonStatus struct {
	Mountpoint string
	Device     string
	Remote     string // if that is what is mounted
	Closing    bool
	Encrypted  bool
	// AdmitsReaders comes with Closing, from a restore.
	AdmitsReaders bool
}

const (
	statusCall = "status"
	waitCall   = "wait"

	answerPatience = 2 * time.Second
	// farewellPatience is how long a caller who has been told to stop waits for the daemon to do so.
	farewellPatience = 3 * time.Second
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
		_, mounted := mounts.Find(func(m mounts.Mount) bool { return m.IsOurs() && m.Device == status.Device })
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
		if all := mounts.OfSnapshots(store); len(all) > 0 {
			return fmt.Errorf("%w by another process, perhaps for the snapshot on %s: wait for that to finish, or unmount it", err, all[0].Point)
		}
		return fmt.Errorf("%w by another process: wait for that to finish", err)
	case errors.Is(err, blockstore.ErrNeedsRepair):
		return fmt.Errorf("%w: copy the store if you can, then run 'rdcfs fsck --repair %s'", err, store)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: a store is open to its owner and root alone", err)
	}
	return err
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
