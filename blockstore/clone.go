package blockstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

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
		if err := t.clearAllBut(""); err != nil {
			return false, err
		} else if err := t.create(opts.Options); err != nil {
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
			if err = ctx.Err(); err == nil {
				err = c.copySegment(ctx, round[i])
			}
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
