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
	// The watcher gets a notice for each snapshot that is lost by that. If one is held,
	// or with KeepSnapshots if there is any, the push fails with a [SnapshotLossError].
	TakeOver, KeepSnapshots bool
	// Force lets a take-over lose any snapshot.
	Force bool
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

// pushOutput repeats the fields of Pushed, which a daemon of the last release sends.
type pushOutput struct {
	UploadedBytes, Requests int64
	DamagedSegments         int
	AtStake                 []Snapshot // those for which a take-over was not made
}

var pushOperation = define("push", func(j *job, in pushInput) (pushOutput, error) {
	if in.Remote == "" && j.store.Settings().Remote == "" {
		return pushOutput{}, errors.New("the volume has no remote: name one, or set one with 'rdcfs config VOLUME remote REMOTE'")
	} else if err := j.checkOutside(in.Remote); err != nil {
		return pushOutput{}, err
	} else if err := j.awaitKernel(); err != nil {
		return pushOutput{}, err
	} else if err := j.volume.Sync(); err != nil {
		return pushOutput{}, err
	}
	pushed, err := j.store.Push(j.ctx, blockstore.PushOptions{
		Remote: in.Remote, Access: in.Access, TakeOver: in.TakeOver, Progress: j.progressInBytes,
		Review: func(remote *blockstore.Store, unreadable error) error {
			return j.reviewTakeOver(in.PushOptions, remote, unreadable)
		},
	})
	if pushed.Warning != nil {
		j.skipped(j.storePath, "warning: "+pushed.Warning.Error())
	}
	out := pushOutput{UploadedBytes: pushed.UploadedBytes, Requests: pushed.Requests, DamagedSegments: pushed.DamagedSegments}
	if loss, ok := errors.AsType[*SnapshotLossError](err); ok {
		out.AtStake = loss.Snapshots
	}
	return out, adviseOnRemote(err)
})

// adviseOnRemote does not offer a take-over of what may be a bare mountpoint.
func adviseOnRemote(err error) error {
	switch {
	case errors.Is(err, blockstore.ErrRemoteGone):
		return fmt.Errorf("%w If it is lost for good, see 'rdcfs push --help'", err)
	case errors.Is(err, blockstore.ErrNotWriter):
		return fmt.Errorf("%w; nothing was changed, and 'rdcfs push --take-over' would replace the remote's state by this store's", err)
	}
	return err
}

// Push returns when a remote holds all that was written to a volume before, with
// its snapshots. It makes the remote if that place is empty. Credentials come from
// the usual AWS_* variables and the files in ~/.aws.
func Push(ctx context.Context, volume string, opts PushOptions, w Watcher) (Pushed, error) {
	store, err := findStore(volume, toChange)
	if opts.Remote != "" && err == nil {
		opts.Remote, err = parseRemote(opts.Remote)
	}
	if err != nil {
		return Pushed{}, err
	}
	out, err := pushOperation.callStore(ctx, store, request{access: writing.access, watcher: w, vouchesFor: volume}, pushInput{opts, accessFor(store)})
	if len(out.AtStake) > 0 {
		err = &SnapshotLossError{out.AtStake}
	}
	return Pushed{out.UploadedBytes, out.Requests, out.DamagedSegments}, err
}
