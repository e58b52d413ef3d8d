package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/fusefs"
	"github.com/rdcfs/rdcfs/fs/internal/metrics"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// MountOptions say how to mount a store.
type MountOptions struct {
	// Codec is for new files whose directory names none. 0 is RDC.
	Codec codec.Codec
	// Flags are the MS_* flags of mount(2), such as MS_RDONLY. MS_NOSUID and
	// MS_NODEV are implied if anyone but root can write to the store, and each
	// is if the store's filesystem has it. MS_NOATIME is implied unless MS_RELATIME,
	// MS_STRICTATIME or MS_NODIRATIME is given.
	Flags uintptr
	// Snapshot names one to mount in place of the live tree: read-only, with the
	// live tree's inode numbers, and whether or not the volume is mounted too.
	Snapshot string
	// AllowOther opens the mount to other users, as far as permissions allow.
	AllowOther bool
	// Metrics is a TCP address on which to serve Prometheus metrics, or empty.
	Metrics string
	// Cache is where the mount of a remote keeps what it has fetched, and CacheSize
	// how much of the data. The defaults are ~/.cache/rdcfs and 1 GiB.
	Cache     string
	CacheSize int64
	// Logger gets damage and failures. Nil discards them.
	Logger *slog.Logger
	// Ready, if set, is called once the mount answers.
	Ready func()
	// Notice, if set, is told before Ready that a store was made, or that the mount hides files.
	Notice func(Notice)
}

// Serve mounts a store, or a remote for reading, and returns when it has been unmounted and closed. It
// creates the store and the mountpoint if they are missing, and clears away a
// mount whose daemon has died.
//
// When ctx ends, Serve unmounts. A mount that is in use leaves the mount table
// at once, and is served until its last file is closed.
//
// If that snapshot or remote is mounted there already, the error matches syscall.EALREADY.
//
// The serving process should not use the mount itself, since that can deadlock.
func Serve(ctx context.Context, store, mountpoint string, opts MountOptions) (err error) {
	d := &daemon{log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))}
	if opts.Notice == nil {
		opts.Notice = func(Notice) {}
	}
	if d.store = store; isAddress(store) {
		_, err = blockstore.CheckRemote(store)
	} else {
		d.store, err = mounts.Canonical(store)
	}
	if err != nil {
		return err
	}
	if d.mountpoint, err = mounts.Canonical(mountpoint); err != nil {
		return err
	}
	if blockstore.IsRemote(d.store) {
		d.remote = d.store
	}
	if err := d.checkPlaces(); err != nil && d.isMountedAlready(opts.Snapshot) {
		return mountedAlready{err}
	} else if err != nil {
		return err
	}
	if err := fusedev.Check(); err != nil {
		return err
	}
	if opts.Flags&fusefs.AtimeFlags == 0 {
		opts.Flags |= unix.MS_NOATIME
	}
	switch isRemote := d.remote != ""; {
	case !isRemote && (opts.Cache != "" || opts.CacheSize != 0):
		err = fmt.Errorf("%s is not a remote, and only a remote has a cache", store)
	case opts.Snapshot != "":
		return d.serveSnapshot(ctx, opts)
	case isRemote:
		// Whoever can write to a remote can put any file in it.
		opts.Flags |= unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV
		err = d.openRemote(ctx, opts)
	default:
		err = d.open(ctx, store, opts)
	}
	if err != nil {
		return err
	}
	return d.close(d.serve(ctx, opts))
}

func (d *daemon) open(ctx context.Context, typed string, opts MountOptions) error {
	readOnly := opts.Flags&unix.MS_RDONLY != 0
	if !readOnly && isVacant(d.store) {
		if err := d.refuseWrongDisk(typed); err != nil {
			return err
		}
	}
	var isNew bool
	remote := accessFor(d.store)
	open := func(password string) (err error) {
		d.visit, err = rights.Open(d.store, rights.Purpose{Write: !readOnly, Create: true}, func(path string) (err error) {
			isNew = !hasFiles(path, "lost+found")
			d.volume, err = volume.Open(path, volume.Options{
				Create: true, ReadOnly: readOnly, Codec: opts.Codec, Logger: d.log, Password: password, Access: remote, AutoPush: true,
				PushGuard: outsideOf{d.store, d.mountpoint},
			})
			return err
		})
		return err
	}
	other, err := acquire(ctx, d.store, false, func() error { return unlock(ctx, d.store, open) })
	switch {
	case other != nil:
		return fmt.Errorf("the store %s is in use: it is mounted on %s; use that, or run 'rdcfs umount' on it first",
			d.store, mountpointOf(d.store, other.Mountpoint))
	case errors.Is(err, blockstore.ErrNotStore) && !readOnly:
		return fmt.Errorf("%w, and it holds other files: mount a new directory, and copy them in with 'rdcfs import'", err)
	case err == nil && isNew:
		opts.Notice(Notice{Path: d.store, Message: "made a new store"})
	case err == nil:
		noticeUpgrade(ctx, d.store, d.volume.Store())
		d.warnOfRemoteInside(opts.Notice)
	}
	return err
}

func (d *daemon) warnOfRemoteInside(notice func(Notice)) {
	remote := d.volume.Store().Settings().Remote
	if !filepath.IsAbs(remote) {
		return
	}
	// To follow links would wait for a remote that hangs.
	if mounts.Locate(remote).Within(d.mountpoint) {
		notice(Notice{Path: remote, Message: "warning: the remote lies inside the mountpoint, so pushes are refused: set another with 'rdcfs config'"})
	}
}

// mount prepares the mountpoint for attach. It needs the rights of the process
// itself, and not those of the store's owner.
func (d *daemon) mount(attach func() error, notice func(Notice)) error {
	if err := d.clearDeadMounts(); err != nil {
		return err
	}
	if err := os.MkdirAll(d.mountpoint, 0o755); err != nil {
		return fmt.Errorf("the mountpoint: %w", err)
	}
	if os.Geteuid() != 0 && unix.Access(d.mountpoint, unix.W_OK) != nil {
		return fmt.Errorf("the mountpoint %s: %w: choose a directory that you may write to", d.mountpoint, fs.ErrPermission)
	}
	var hides bool
	if !isAutomounted(d.mountpoint) {
		source := d.store // for a remote, its cache
		if filepath.IsAbs(d.remote) {
			source = d.remote
		}
		markMountpoint(d.mountpoint, source)
		hides = hasFiles(d.mountpoint)
	}
	if err := attach(); err != nil {
		return err
	}
	if hides {
		notice(Notice{Path: d.mountpoint, Message: "warning: the files that were here are hidden until you unmount, and are not in the volume"})
	}
	mount, _ := mounts.At(d.mountpoint)
	d.device = mount.Device
	return nil
}

func (d *daemon) serve(ctx context.Context, opts MountOptions) (err error) {
	config := fusefs.Options{Options: fusedev.Options{Source: d.store, Flags: opts.Flags, AllowOther: opts.AllowOther}, Logger: d.log}
	config.Flags |= impliedFlags(d.visit.Path)
	if opts.Metrics != "" {
		var endpoint *metrics.Server
		if rights.AsRoot(func() { endpoint, err = metrics.Start(opts.Metrics, d.volume, d.log) }); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, endpoint.Close()) }()
		config.Observe = endpoint.Observe
	}
	if err := d.listen(); err != nil {
		return err
	}
	attach := func() (err error) {
		d.server, err = fusefs.Mount(d.volume, d.mountpoint, config)
		return err
	}
	if rights.AsRoot(func() { err = d.mount(attach, opts.Notice) }); err != nil {
		return err
	}
	d.log.Info("mounted", "store", d.store, "mountpoint", d.mountpoint)
	d.acceptCalls(servingMount)
	if opts.Ready != nil {
		opts.Ready()
	}
	defer context.AfterFunc(ctx, d.unmount)()
	return d.server.Wait()
}
