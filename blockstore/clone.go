package blockstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// cloningName marks a directory whose store is not a whole copy yet.
const cloningName = "cloning"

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
	if err == nil && !isBlank(names) && !slices.Contains(names, cloningName) {
		err = errors.New("it is not empty: clone into a new directory")
	}
	if err == nil {
		err = cmp.Or(s.makePrivate(), s.dir.WriteFile(cloningName, nil))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", path, s.named(err)), s.lock.Close())
	}
	return nil
}

// endClone closes the store, which counts as one unless filling it has failed in more than some blocks.
func (s *Store) endClone(fillErr error) error {
	if fillErr == nil || errors.Is(fillErr, ErrPartialCopy) {
		if err := cmp.Or(s.Protect(), s.Sync()); err != nil {
			return errors.Join(err, s.Close())
		}
		if err := cmp.Or(s.dir.Remove(cloningName), s.dir.Sync()); err != nil {
			return errors.Join(s.named(err), s.Close())
		}
		return cmp.Or(s.Close(), fillErr)
	}
	return errors.Join(fillErr, s.Close())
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
		err := cmp.Or(s.clearAllBut("segments"), src.layOut(ctx, &s.home, false))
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

// CopyTo makes a store in an empty directory with all that this one has now.
// The two share no identity and no key: a password makes the new one encrypted,
// and an encrypted store needs one. Blocks that cannot be read are left out, and
// the error is then ErrPartialCopy.
func (s *Store) CopyTo(ctx context.Context, path string, opts CloneOptions) error {
	if s.Encrypted() && opts.Password == "" {
		return ErrNeedsPassword
	}
	t := newStore(Options{Logger: opts.Logger})
	if err := t.beginClone(path); err != nil {
		return err
	}
	t, err := t.start(func() (bool, error) {
		if err := cmp.Or(t.clearAllBut(""), t.create(opts.Options)); err != nil {
			return false, err
		}
		return t.recover(false)
	})
	if err != nil {
		return err
	}
	defer s.collector.pin(1)()
	return t.endClone(s.View(func(v *View) error {
		c := copier{from: v, to: t, progress: opts.Progress}
		return s.named(t.named(c.run(ctx)))
	}))
}

type copier struct {
	from     *View
	to       *Store
	progress func(done, total int64)

	done, total int64
	image       []byte
}

func (c *copier) run(ctx context.Context) error {
	counters, err := readCounters(c.from.index)
	if err != nil {
		return err
	}
	settings := c.from.store.Settings()
	err = c.to.configure(func(own *storedSettings) error {
		own.NoParity, own.MaxSize = settings.NoParity, settings.MaxSize
		return nil
	})
	if err == nil {
		err = c.to.Update(func(tx *Tx) error {
			// The hints in the caller's keys then lead nowhere, rather than astray.
			c.to.writer = segment.NewWriter(c.to.segmentDir(), c.to.secrets, max(counters.nextSegment, 1))
			tx.counters.nextBlock, tx.counters.nextSegment = counters.nextBlock, counters.nextSegment
			return nil
		})
	}
	c.total = int64(counters.total.live)
	for from := segment.ID(1); from < counters.nextSegment && err == nil; {
		var round []segmentInfo
		round, from, err = inUse(c.from.index, from, counters.nextSegment)
		for i := 0; i < len(round) && err == nil; i++ {
			err = cmp.Or(ctx.Err(), c.copySegment(ctx, round[i]))
		}
	}
	if err == nil {
		err = c.copyKeys(ctx)
	}
	if err == nil && c.done < c.total {
		err = fmt.Errorf("%w: %w", ErrPartialCopy, ErrDamaged)
	}
	return err
}

func (c *copier) copySegment(ctx context.Context, info segmentInfo) error {
	s := c.from.store
	in, err := s.inspect(ctx, info, c.image)
	if err != nil {
		return err
	} else if now, err := s.segmentInfo(info.id); err != nil || !in.intact && in.remoteErr != nil {
		return cmp.Or(err, in.remoteErr)
	} else if in.missing && !in.intact && now.live == 0 {
		return errVanished
	}
	c.image = in.image
	return s.eachLiveRecord(c.from.index, in, c.to, func(tx *Tx, id BlockID, r blockRecord, record segment.Record) error {
		if c.done += int64(r.size); c.progress != nil {
			c.progress(c.done, c.total)
		}
		tx.index.Set(c.to.hintKey(r.setting, &r.hash), encodeNumbers(uint64(id)))
		return tx.place(id, &r, record)
	})
}

func (c *copier) copyKeys(ctx context.Context) error {
	var batch []entry.Entry
	size := 0
	flush := func() error {
		defer func() { batch, size = batch[:0], 0 }()
		return c.to.Update(func(tx *Tx) error {
			for _, e := range batch {
				if e.Key[:1] == index.HintPrefix {
					tx.PutNote(binary.BigEndian.Uint64([]byte(e.Key[len(notePrefix):])), e.Value)
				} else {
					tx.index.Set(e.Key, e.Value)
				}
			}
			return ctx.Err()
		})
	}
	add := func(e entry.Entry) error {
		if batch, size = append(batch, e), size+e.Size(); size < 256<<10 {
			return nil
		}
		return flush()
	}
	for _, cursor := range []*index.Cursor{rangeFrom(c.from.index, sharesSpace, 0), c.from.index.Range(firstUserKey, "")} {
		for cursor.Next() {
			if err := add(entry.Entry{Key: cursor.Key(), Value: cursor.Value()}); err != nil {
				return err
			}
		}
		if cursor.Err() != nil {
			return cursor.Err()
		}
	}
	// The numbers of an encrypted store's notes cannot be told from their keys.
	for note, err := range c.from.index.FlushedHints(notePrefix) {
		if err != nil || c.from.store.Encrypted() {
			break
		} else if len(note.Key) == noteKeySize {
			if err := add(note); err != nil {
				return err
			}
		}
	}
	return flush()
}
