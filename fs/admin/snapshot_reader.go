package admin

// The mount of a snapshot reads through the volume's daemon if there is one, and
// otherwise opens the store itself. It lets go of either when it is idle, so the
// volume can be mounted, unmounted and changed while the snapshot stays mounted.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/frozen"
)

const (
	// Twice idleTime is well within the lockPatience of a command that wants the store.
	idleTime = 400 * time.Millisecond
	// readerPatience is how long a question waits for a command that has the store to itself.
	readerPatience = 30 * time.Second
)

// snapshotLink is one way to a snapshot.
type snapshotLink interface {
	frozen.Asker
	close() error
}

// snapshotReader is a frozen.Asker that finds its own way to the store.
type snapshotReader struct {
	ctx         context.Context
	store, name string
	about       frozen.Summary
	log         *slog.Logger

	mu   sync.RWMutex // shared by the questions in progress
	link snapshotLink // nil while idle
	used atomic.Bool
}

func newSnapshotReader(ctx context.Context, store, name string, log *slog.Logger) (*snapshotReader, error) {
	// The store may have to be opened later, when there is nobody to ask for a password that was given.
	if err := unlock(ctx, store, func(string) error { return nil }); err != nil {
		return nil, err
	}
	// A mount that is busy outlasts the order to end.
	r := &snapshotReader{ctx: context.WithoutCancel(ctx), store: store, name: name, log: log}
	link, about, err := r.find(ctx)
	if err != nil {
		return nil, err
	}
	r.about = about
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keep(link)
	return r, nil
}

func (r *snapshotReader) find(ctx context.Context) (snapshotLink, frozen.Summary, error) {
	j := &job{ctx: ctx, storePath: r.store}
	daemon, err := acquire(ctx, r.store, true, func() error { return j.open(access{}) })
	if err == nil && daemon != nil {
		if err = refusePlain(ctx, r.store, daemon); err == nil {
			return linkToDaemon(r.store, r.name)
		}
	}
	if err != nil {
		return nil, frozen.Summary{}, err
	}
	tree, err := frozen.Open(j.volume, r.name)
	if err != nil {
		return nil, frozen.Summary{}, errors.Join(noSuchSnapshot(err), j.close())
	}
	return ownLink{tree, j}, tree.Summary, nil
}

// ownLink is a store that this process has open.
type ownLink struct {
	*frozen.Tree
	job *job
}

func (l ownLink) close() error { return l.job.close() }

// goneError says that the store has no such snapshot, or another under its name.
type goneError struct{ error }

func (e goneError) Unwrap() error { return e.error }

func noSuchSnapshot(err error) error {
	if errors.Is(err, syscall.ENOENT) {
		return goneError{err}
	}
	return err
}

var errReplaced = goneError{errors.New("another snapshot has taken its name")}

func (r *snapshotReader) Ask(q frozen.Question, a *frozen.Answer) error {
	for room, since := a.Data, time.Now(); ; {
		*a = frozen.Answer{Data: room}
		err := r.try(q, a)
		mayPass := errors.Is(err, errLostDaemon) || errors.Is(err, control.ErrNoDaemon) || errors.Is(err, blockstore.ErrInUse)
		if errors.As(err, new(goneError)) {
			a.Errno = syscall.ESTALE
			return nil
		} else if !mayPass || time.Since(since) > readerPatience {
			return err
		}
		time.Sleep(pollInterval)
	}
}

func (r *snapshotReader) try(q frozen.Question, a *frozen.Answer) error {
	for r.mu.RLock(); r.link == nil; r.mu.RLock() {
		r.mu.RUnlock()
		if err := r.reconnect(); err != nil {
			return err
		}
	}
	link := r.link
	r.used.Store(true)
	err := link.Ask(q, a)
	if r.mu.RUnlock(); err != nil {
		r.drop(link)
	}
	return err
}

func (r *snapshotReader) reconnect() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.link != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(r.ctx, readerPatience)
	defer cancel()
	link, about, err := r.find(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", r.name, err)
	} else if !about.Is(r.about) {
		return errors.Join(errReplaced, link.close())
	}
	r.keep(link)
	return nil
}

// keep uses a link until it is idle. It needs mu.
func (r *snapshotReader) keep(link snapshotLink) {
	r.link = link
	r.used.Store(true)
	go func() {
		for r.isInUse(link) {
			time.Sleep(idleTime)
		}
		r.drop(link)
	}()
}

// isInUse reports whether a link is the present one, and was used since the last call.
func (r *snapshotReader) isInUse(link snapshotLink) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.link == link && r.used.Swap(false)
}

// drop closes a link, unless that has been done.
func (r *snapshotReader) drop(link snapshotLink) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.link == link {
		if err := r.closeLink(); err != nil {
			r.log.Warn("the store did not close cleanly", "store", r.store, "error", err)
		}
	}
}

func (r *snapshotReader) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.closeLink()
}

func (r *snapshotReader) closeLink() (err error) {
	if r.link != nil {
		err, r.link = r.link.close(), nil
	}
	return err
}
