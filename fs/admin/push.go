package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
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

// Push returns when a remote holds all that was written to a volume before, with
// its snapshots. It makes the remote if that place is empty. Credentials come from
// the usual AWS_* variables and the files in ~/.aws.
func Push(ctx context.Context, volume string, opts PushOptions, w Watcher) (Pushed, error) {
	store, err := findStore(volume, toChange)
	if opts.Remote != "" && err == nil {
		opts.Remote, err = blockstore.CheckRemote(opts.Remote)
	}
	if err != nil {
		return Pushed{}, err
	}
	return pushOperation.callStore(ctx, store, request{access: writing.access, watcher: w}, pushInput{opts, accessFor(store)})
}
