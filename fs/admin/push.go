package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// PushOptions say where and how to push.
type PushOptions struct {
	// Remote is a directory or an s3:// address. Empty is the volume's setting.
	Remote string
	// TakeOver makes this store the remote's writer, and its state the remote's, whatever that was.
	TakeOver bool
}

// Pushed is what a push did.
type Pushed struct {
	UploadedBytes int64 `json:"uploaded_bytes"`
	Requests      int64 `json:"requests"`
	// DamagedSegments are damaged in the store, and so could not be sent whole.
	DamagedSegments int `json:"damaged_segments"`
}

type pushInput struct {
	PushOptions
	Access blockstore.Access
}

var pushOperation = define("push", func(j *job, in pushInput) (Pushed, error) {
	if in.Remote == "" && j.store.Settings().Remote == "" {
		return Pushed{}, errors.New("the volume has no remote: name one, or set one with 'rdcfs config VOLUME remote REMOTE'")
	} else if err := errors.Join(j.checkOutside(in.Remote), j.awaitKernel(), j.volume.Sync()); err != nil {
		return Pushed{}, err
	}
	pushed, err := j.store.Push(j.ctx, blockstore.PushOptions{Remote: in.Remote, Access: in.Access, TakeOver: in.TakeOver, Progress: j.progressInBytes})
	if errors.Is(err, blockstore.ErrNotWriter) {
		err = fmt.Errorf("%w; nothing was changed, and --take-over would replace the remote's state by this store's", err)
	} else if pushed.Warning != nil {
		j.skipped(j.storePath, "warning: "+pushed.Warning.Error())
	}
	return Pushed{pushed.UploadedBytes, pushed.Requests, pushed.DamagedSegments}, err
})

// checkOutside refuses a directory that would be lost with the store, or that its own daemon would have to serve.
func (j *job) checkOutside(dir string) error {
	if dir == "" || dir[0] != '/' {
		return nil
	}
	path, err := mounts.Canonical(dir)
	_, inVolume := mounts.Find(func(m mounts.Mount) bool {
		return m.IsRdcfs() && m.Source == j.storePath && mounts.Within(path, m.Point)
	})
	if err == nil && (inVolume || mounts.Within(path, j.storePath) || mounts.Within(j.storePath, path)) {
		return fmt.Errorf("%s overlaps the volume or its store: choose a directory of its own", dir)
	}
	return err
}

// Push returns when a remote holds all that was written to a volume before, with
// its snapshots. It makes the remote if that place is empty. Credentials come from
// the usual AWS_* variables and the files in ~/.aws.
func Push(ctx context.Context, volume string, opts PushOptions, w Watcher) (Pushed, error) {
	store, err := findStore(volume)
	if opts.Remote != "" && err == nil {
		opts.Remote, err = blockstore.CheckRemote(opts.Remote)
	}
	if err != nil {
		return Pushed{}, err
	}
	return pushOperation.callStore(ctx, store, request{access: writing.access, watcher: w}, pushInput{opts, accessFor(store)})
}
