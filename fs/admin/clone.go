package admin

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// CloneOptions say how to clone.
type CloneOptions struct {
	// Lazy fetches only a remote's metadata, and keeps it as the new store's remote.
	Lazy bool
	// Encrypt takes a plain source, and makes the password of the context the new store's.
	Encrypt bool
}

// Cloned is what Clone did.
type Cloned struct {
	// Damaged says that some data could not be read. The new store has the rest.
	Damaged bool `json:"damaged"`
}

// Clone makes a store in a new or empty directory, with the files and all the
// snapshots of a remote or a volume. The clone of an encrypted one has its password.
func Clone(ctx context.Context, source, store string, opts CloneOptions, w Watcher) (Cloned, error) {
	from, err := findStore(source, toRead)
	if err != nil {
		return Cloned{}, err
	}
	to, err := findStore(store, toChange)
	switch fromRemote := blockstore.IsRemote(from); {
	case err != nil:
	case blockstore.IsRemote(to):
		err = fmt.Errorf("%s is a remote: name the source first, then a new directory", store)
	case mounts.Locate(to).Overlaps(from):
		err = fmt.Errorf("%s overlaps %s: clone into a directory of its own", store, source)
	case opts.Lazy && (opts.Encrypt || !fromRemote):
		err = errors.New("only a remote can be cloned lazily, and only as it is")
	default:
		if err = refuseBareMountpoint(to, store); err == nil && fromRemote && !opts.Encrypt {
			return cloneRemote(ctx, from, to, opts.Lazy, w)
		} else if err == nil {
			return copyVolume(ctx, from, to, opts.Encrypt, w)
		}
	}
	return Cloned{}, err
}

// outcomeOf tells a store that was made without some data from one that was not made.
func outcomeOf(err error) (Cloned, error) {
	if errors.Is(err, blockstore.ErrPartialCopy) {
		return Cloned{Damaged: true}, nil
	}
	return Cloned{}, err
}

func cloneRemote(ctx context.Context, remote, store string, lazy bool, w Watcher) (Cloned, error) {
	// A meter must not run over the question for the password.
	j := &job{}
	if w.Progress != nil {
		j.watcher.Progress = func(p Progress) {
			if p != (Progress{}) {
				w.Progress(p)
			}
		}
	}
	defer j.watch()()
	opts := blockstore.CloneOptions{Options: blockstore.Options{Access: accessFor(remote)}, Lazy: lazy, Progress: j.progressInBytes}
	return outcomeOf(unlock(ctx, remote, func(password string) error {
		opts.Password = password
		clone := func(path string) error { return blockstore.Clone(ctx, remote, path, opts) }
		if unix.Access(store, unix.F_OK) != nil {
			return clone(store) // which makes it only once the remote has opened
		}
		visit, err := rights.Open(store, rights.Purpose{Write: true}, clone)
		if err != nil {
			return err
		}
		return visit.Leave()
	}))
}

type copyInput struct {
	Store, Password string
	Encrypt         bool
}

// copied has NeedsPassword set if nothing was done for lack of one.
type copied struct {
	Cloned
	NeedsPassword bool
}

var errEncryptedAlready = errors.New("the source is encrypted already, and so is a clone of it: leave --encrypt out")

var copyOperation = define("clone", func(j *job, in copyInput) (copied, error) {
	var target unix.Stat_t
	switch {
	case in.Encrypt && j.store.Encrypted():
		return copied{}, errEncryptedAlready
	case j.store.Encrypted() && in.Password == "":
		return copied{NeedsPassword: true}, nil
	case unix.Stat(in.Store, &target) == nil && unix.Geteuid() == 0 && target.Uid != 0:
		return copied{}, fmt.Errorf("%s is another user's directory: clone into a new one", in.Store)
	}
	if err := j.checkOutside(in.Store); err != nil {
		return copied{}, err
	}
	if err := j.syncOrRescue(); err != nil {
		return copied{}, err
	}
	opts := blockstore.CloneOptions{Options: blockstore.Options{Password: in.Password}, Progress: j.progressInBytes}
	cloned, err := outcomeOf(j.store.CopyTo(j.ctx, in.Store, opts))
	return copied{Cloned: cloned}, err
})

// syncOrRescue lets a copy go ahead without the latest writes if the store can never take those.
func (j *job) syncOrRescue() error {
	err := j.awaitKernel()
	if err == nil {
		err = j.volume.Sync()
	}
	if failure := j.store.Writable(); err != nil && failure != nil {
		j.skipped(j.storePath, "warning: the clone may lack what was not durable yet, since "+failure.Error())
		return nil
	}
	return err
}

func copyVolume(ctx context.Context, from, to string, encrypt bool, w Watcher) (Cloned, error) {
	var out copied
	err := unlock(ctx, from, func(password string) (err error) {
		sourceCtx := ctx
		switch {
		case encrypt && password == "":
			return blockstore.ErrNeedsPassword
		case encrypt:
			sourceCtx = context.WithValue(ctx, passwordKey{}, (*passwordSource)(nil))
		case password != "":
			// A daemon would take any password for the new store's.
			if _, err := ListKeys(ctx, from); err != nil {
				return err
			}
		}
		out, err = copyOperation.callStore(sourceCtx, from, request{watcher: w}, copyInput{to, password, encrypt})
		if encrypt && errors.Is(err, blockstore.ErrNeedsPassword) {
			return errEncryptedAlready
		} else if out.NeedsPassword {
			return blockstore.ErrNeedsPassword
		}
		return err
	})
	return out.Cloned, err
}
