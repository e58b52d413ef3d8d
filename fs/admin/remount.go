package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

var errOpenedReadOnly = errors.New("it was mounted read-only, and cannot become writable: unmount it and mount it again")

type notMountedError string

func (notMountedError) Unwrap() error { return fs.ErrInvalid }

func (mountpoint notMountedError) Error() string {
	return string(mountpoint) + " is not a mounted rdcfs volume: leave remount out, or if something else is there, unmount it and mount it again"
}

type remountRequest struct {
	Flags uintptr
	Codec codec.Codec
	Done  bool // the kernel has the flags; until then they are only checked
}

var remountOperation = define("remount", func(j *job, r remountRequest) (nothing, error) {
	switch {
	case r.Flags&unix.MS_RDONLY == 0 && j.volume.ReadOnly():
		return false, errOpenedReadOnly
	case r.Codec != 0 && r.Codec != j.volume.CodecOf(&catalog.Inode{}):
		return false, errors.New("a remount cannot change the codec: use 'rdcfs codec set', or unmount it and mount it again")
	case !r.Done:
		return false, nil
	}
	if j.server.Remounted(r.Flags); j.volume.ReadOnly() {
		return false, nil
	}
	return false, j.server.Sync()
})

// Remount gives a mount other Flags, as root may, and returns when all that was
// written to it is durable. It lifts neither MS_NOSUID nor MS_NODEV, and makes
// nothing writable that was first mounted read-only. No other option changes.
// If nothing of ours is mounted there, the error matches fs.ErrInvalid.
func Remount(ctx context.Context, mountpoint string, opts MountOptions) error {
	path, err := mounts.Canonical(mountpoint)
	if err != nil {
		return err
	}
	m, _ := mounts.At(path)
	if !m.IsOurs() {
		return notMountedError(mountpoint)
	}
	if err := remount(ctx, m, opts); err != nil {
		return fmt.Errorf("remount %s: %w", mountpoint, err)
	}
	return nil
}

func remount(ctx context.Context, m mounts.Mount, opts MountOptions) error {
	if opts.AllowOther && !m.AllowOther {
		return errors.New("a remount cannot add allow_other: unmount it and mount it again")
	}
	tell := func(done bool) error {
		err := control.ErrNoDaemon // the mount of a snapshot takes no calls
		if m.IsRdcfs() {
			if _, err = storeOf(m); err == nil {
				_, err = remountOperation.callDaemon(ctx, m.Source, request{}, remountRequest{opts.Flags, opts.Codec, done})
			}
		}
		if !errors.Is(err, control.ErrNoDaemon) || !m.ReadOnly {
			return err
		} else if opts.Flags&unix.MS_RDONLY == 0 {
			return errOpenedReadOnly
		}
		return nil
	}
	if err := tell(false); err != nil {
		return err
	}
	switch err := unix.Mount("", m.Point, "", unix.MS_REMOUNT|opts.Flags|m.Guards, ""); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w: a file is open for writing; 'fuser -m' on it shows who has it", err)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%w: only root can remount", err)
	case err != nil:
		return err
	}
	return tell(true)
}
