package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/rdcfs/rdcfs/fs/internal/frozen"
	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/fusefs"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// serveSnapshot is Serve for one snapshot. It takes calls only for a remote, whose cache is its own.
func (d *daemon) serveSnapshot(ctx context.Context, opts MountOptions) error {
	if opts.Metrics != "" {
		return errors.New("the mount of a snapshot has no metrics: leave that option out")
	}
	if d.remote == "" {
		reader, err := newSnapshotReader(ctx, d.store, opts.Snapshot, d.log)
		if err != nil {
			return err
		}
		return errors.Join(d.mountSnapshot(ctx, reader, reader.about, opts), reader.close())
	}
	if err := d.openRemote(ctx, opts); err != nil {
		return err
	}
	tree, err := frozen.Open(d.volume, opts.Snapshot)
	if err != nil {
		return d.close(fmt.Errorf("%s: %w", d.remote, err))
	}
	if err := d.listen(); err != nil {
		return d.close(err)
	}
	return d.close(d.mountSnapshot(ctx, tree, tree.Summary, opts))
}

func (d *daemon) mountSnapshot(ctx context.Context, tree frozen.Asker, about frozen.Summary, opts MountOptions) (err error) {
	source := mounts.SnapshotSource(d.store, opts.Snapshot)
	config := fusefs.Options{Options: fusedev.Options{Source: source, Flags: opts.Flags, AllowOther: opts.AllowOther}, Logger: d.log}
	var wait func() error
	attach := func() (err error) {
		wait, err = fusefs.MountSnapshot(tree, about, d.mountpoint, config)
		return err
	}
	if rights.AsRoot(func() { err = d.mount(attach, opts.Notice) }); err != nil {
		return err
	}
	d.log.Info("mounted", "store", d.store, "snapshot", opts.Snapshot, "mountpoint", d.mountpoint)
	if d.listener != nil {
		d.acceptCalls(servingSnapshot)
	}
	if opts.Ready != nil {
		opts.Ready()
	}
	defer context.AfterFunc(ctx, func() { d.removeMounts(source) })()
	return wait()
}
