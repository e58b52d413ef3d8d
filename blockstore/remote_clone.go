package blockstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// cloningName marks a directory whose store is not a whole copy yet. The next
// clone deletes what is there, so a file of that name is not enough.
const cloningName, cloningText = "cloning", "rdcfs is cloning a store into this directory.\n"

var errCloning = errors.New("a clone into it did not finish: run that again, or delete it")

// CloneOptions say how to clone. Of Options, only Logger, Password and Access count.
type CloneOptions struct {
	Options
	// Lazy leaves the data in the remote, which the clone keeps as its own.
	Lazy bool
	// Progress, if set, gets the stored bytes that have been copied.
	Progress func(done, total int64)
}

// beginClone locks an empty directory, or one that an earlier clone has left.
func (s *Store) beginClone(path string) error {
	if err := s.lockDir(path, Options{Create: true}); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	names, err := s.dir.Names()
	mark, _ := s.dir.ReadFile(cloningName, len(cloningText)+1) // what cannot be read is no mark
	if err == nil && !isBlank(names) && string(mark) != cloningText {
		err = errors.New("it is not empty: clone into a new directory")
	}
	if err == nil {
		err = s.makePrivate()
	}
	if err == nil {
		err = s.dir.WriteFile(cloningName, []byte(cloningText))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", path, s.named(err)), s.lock.Close())
	}
	return nil
}

// endClone closes the store, which counts as one unless filling it has failed in more than some blocks.
func (s *Store) endClone(fillErr error) error {
	if fillErr != nil && !errors.Is(fillErr, ErrPartialCopy) {
		return errors.Join(fillErr, s.Close())
	}
	unmark := func() error { return s.dir.Remove(cloningName) }
	for _, step := range []func() error{s.Protect, s.Sync, unmark, s.dir.Sync} {
		if err := step(); err != nil {
			return errors.Join(s.named(err), s.Close())
		}
	}
	if err := s.Close(); err != nil {
		return err
	}
	return fillErr
}

// ErrPartialCopy says that a store has been made, without some data that could not be read.
var ErrPartialCopy = errors.New("the copy is made, but for what could not be read")

// Clone makes a store in an empty directory from the newest state of a remote.
// If it is cut off, another call goes on. If the remote lacks some segments, the
// store is made without them, and the error is ErrPartialCopy.
func Clone(ctx context.Context, remote, path string, opts CloneOptions) error {
	src, err := openSource(ctx, remote, opts.Options)
	if err != nil {
		return err
	}
	s := newStore(Options{Logger: opts.Logger, Access: opts.Access, patience: opts.patience})
	s.mirror = &mirror{source: src, cacheSize: math.MaxInt64}
	if err := s.beginClone(path); err != nil {
		return err
	}
	s, err = s.start(func() (bool, error) {
		err := s.clearAllBut("segments")
		if err == nil {
			err = src.layOut(ctx, &s.home, false)
		}
		if err == nil {
			s.lease, err = s.takeLease()
		}
		if err != nil {
			return false, err
		}
		recovered, err := s.recover(false)
		if err == nil {
			err = s.becomeLazyClone()
		}
		return recovered, err
	})
	if err != nil {
		return src.blame(err)
	} else if opts.Lazy {
		return s.endClone(nil)
	}
	if err = s.Fetch(ctx, opts.Progress); errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w: %w", ErrPartialCopy, err)
	} else if err != nil {
		return s.endClone(err)
	}
	if unlinkErr := s.configure(func(settings *storedSettings) error {
		settings.Remote, settings.Partial = "", false
		return nil
	}); unlinkErr != nil {
		err = unlinkErr
	}
	return s.endClone(err)
}

// clearAllBut deletes what an earlier clone has left.
func (h *home) clearAllBut(kept string) error {
	names, err := h.dir.Names()
	for _, name := range names {
		if err == nil && name != kept && name != cloningName && name != "lost+found" {
			err = os.RemoveAll(h.dir.Join(name))
		}
	}
	return err
}

func (s *Store) becomeLazyClone() error {
	// The sidecars that the journal speaks of are another store's.
	for from, end := segment.ID(1), segment.ID(math.MaxInt64); from < end; {
		err := s.updateQuietly(func(tx *Tx) (err error) {
			var round []segmentInfo
			round, from, err = inUse(tx.View.index, from, end)
			for _, info := range round {
				tx.cover(info.id, 0)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	address := s.mirror.address
	err := s.configure(func(settings *storedSettings) error {
		settings.Remote, settings.KeepLocal, settings.Partial = address, 0, true
		return nil
	})
	s.mirror = nil
	return err
}
