package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// unmount removes every mount of the volume, bind mounts too.
func (d *daemon) unmount() {
	// Writers must not keep the daemon waiting for a remote that does not answer.
	time.AfterFunc(30*time.Second, d.volume.StopWaiting)
	if err := d.server.WriteBack(); err != nil {
		d.log.Error("written data is not durable", "error", err)
	}
	d.removeMounts(d.store)
}

func (d *daemon) removeMounts(source string) {
	for {
		m, ok := mounts.Find(func(m mounts.Mount) bool { return m.Device == d.device && m.Source == source })
		if !ok {
			return
		}
		var err error
		if rights.AsRoot(func() { err = m.Unmount(false) }); errors.Is(err, syscall.EBUSY) {
			d.log.Warn("the mount is busy; it ends when its last file is closed", "mountpoint", m.Point)
			rights.AsRoot(func() { err = m.Unmount(true) })
		}
		if err != nil {
			d.log.Error("cannot unmount", "mountpoint", m.Point, "error", err)
			return
		}
	}
}

// Unmount unmounts a volume, and returns when its store is durable and closed.
// If the volume has other mounts, the store is durable and stays open for those.
// It also clears away a mount whose daemon has died.
func Unmount(ctx context.Context, target string) error {
	path, err := mounts.Canonical(target)
	if err != nil {
		return err
	}
	m, ok := mounts.At(path)
	if !ok || !m.IsOurs() {
		if m, ok = mounts.Of(path); !ok {
			return fmt.Errorf("%s is not a mounted rdcfs volume", target)
		}
	}
	if dead := isDead(m); ctx.Err() != nil {
		return ctx.Err()
	} else if dead {
		if err := m.Unmount(true); !errors.Is(err, syscall.EINVAL) {
			return err
		}
		return nil
	}
	if m.Snapshot() != "" {
		return unmountSnapshot(ctx, m, m.Store())
	}
	// The daemon answers once to say that it is listening, and again when it is done.
	var conn *control.Conn
	store, err := storeOf(m)
	if err == nil {
		conn, err = begin(store, waitCall, nil)
	}
	if errors.Is(err, fs.ErrPermission) {
		return err
	} else if err == nil {
		defer conn.Close() //nolint:errcheck // the answer says what became of the call
		defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
		err = awaitDone(conn, Watcher{})
	}
	unreachable := err
	var loss error
	// A daemon that cannot do this is no reason to keep the mount.
	if unreachable == nil {
		if lost, err := writeBackOperation.callDaemon(ctx, store, request{}, false); lost != "" {
			loss = cmp.Or(err, errors.New(lost))
		}
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err := m.Unmount(false); errors.Is(err, syscall.EBUSY) {
		return errors.Join(loss, busy(m))
	} else if err != nil {
		return fmt.Errorf("unmount %s: %w", m.Point, err)
	}
	if unreachable != nil && m.ReadOnly {
		return nil
	} else if unreachable != nil {
		return fmt.Errorf("%s is unmounted, but its daemon may still be writing: run 'rdcfs fsck' on the store, which waits for that", m.Point)
	}
	return errors.Join(loss, awaitClose(ctx, conn, m))
}

func busy(m mounts.Mount) error {
	return fmt.Errorf("%s is busy: close its files and leave its directories; 'fuser -m' on it shows who has them", m.Point)
}

// unmountSnapshot gives the mount's process a moment to let go of the store,
// whose disk may be unmounted next. There is nothing to make durable.
func unmountSnapshot(ctx context.Context, m mounts.Mount, store string) error {
	if err := m.Unmount(false); errors.Is(err, syscall.EBUSY) {
		return busy(m)
	} else if err != nil {
		return fmt.Errorf("unmount %s: %w", m.Point, err)
	}
	if status, err := askStatus(store); err == nil && status.Device != m.Device {
		return nil // its daemon has it
	}
	for since := time.Now(); isLocked(store) && time.Since(since) < lockPatience && ctx.Err() == nil; {
		time.Sleep(pollInterval)
	}
	return nil
}

func isLocked(store string) bool {
	dir, err := os.Open(store)
	if err != nil {
		return false
	}
	defer dir.Close() //nolint:errcheck // it is only locked
	return errors.Is(syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

var (
	writeBackOperation = define("write back", func(j *job, _ nothing) (lost string, _ error) {
		if err := j.awaitKernel(); err != nil {
			return err.Error(), err
		}
		return "", nil
	})
	// lingerOperation syncs a volume that outlives one of its mounts.
	lingerOperation = define("linger", func(j *job, _ nothing) (inUse bool, _ error) {
		if !j.server.InUse() {
			return false, nil
		}
		// What did reach the volume is made durable, even if the rest was lost.
		lost := j.awaitKernel()
		return true, errors.Join(lost, j.volume.Sync())
	})
)

// awaitClose waits for the daemon of a mount that has just been removed. If a
// bind mount or a container keeps the volume, it waits only for a sync.
func awaitClose(ctx context.Context, conn *control.Conn, m mounts.Mount) error {
	done := make(chan error, 1)
	go func() { done <- awaitDone(conn, Watcher{}) }()
	for {
		// A daemon that is closing gives no answer to this.
		if inUse, err := lingerOperation.callDaemon(ctx, m.Source, request{}, false); inUse && len(done) == 0 {
			return err
		}
		select {
		case err := <-done:
			if err != nil && ctx.Err() != nil {
				return ctx.Err()
			}
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(lockPatience):
		}
		// One of an earlier release does not know the question.
		if status, err := askStatus(m.Source); err == nil && !status.Closing && len(done) == 0 {
			_, err := syncOperation.callDaemon(ctx, m.Source, request{}, false)
			return err
		}
	}
}
