package blockstore

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

func (s *Store) indexConfig(dir disk.Dir) index.Config {
	return index.Config{Dir: dir, Seed: s.secrets.Seed, Keys: s.secrets.Keys, Source: indexSource{s}}
}

// temporaryIndexDir is where a read-only store keeps an index that it has had to make.
func temporaryIndexDir() (disk.Dir, error) {
	path, err := os.MkdirTemp("", "rdcfs-index-")
	return disk.Dir{Path: path}, err
}

// indexSource makes a damaged index again from the journal.
type indexSource struct{ *Store }

func (s indexSource) Site(damage error) (disk.Dir, error) {
	s.log.Warn("rebuilding the index from the journal", "reason", s.named(damage))
	s.found.add(Finding{Problem: s.named(damage).Error(), Repaired: s.ownsIndex()})
	current := s.index.Dir()
	if !s.ownsIndex() && current.Path == s.indexDir().Path {
		return temporaryIndexDir()
	} else if !s.readOnly && !s.space.roomToRewrite() {
		return disk.Dir{}, errNoRoom
	}
	return disk.Dir{Path: current.Path + index.SpareSuffix}, nil
}

// Refill flushes on less room than a replay does, since most of what it adds is in order, and badger rewrites little of that.
func (s indexSource) Refill(empty *index.Index, until journal.Position) error {
	hasRoom := func() bool {
		return s.space.fits(filepath.Dir(empty.Dir().Path), badgerHeadroom/2+int64(empty.Status().ActiveBytes)/8)
	}
	replay := s.replayInto(empty, until.Seq, journal.Stop, nil)
	apply := replay.Apply
	replay.Apply = func(at journal.Position, changes []entry.Entry) error {
		if err := apply(at, changes); err != nil || empty.Status().ActiveBytes < replayThreshold {
			return err
		} else if !hasRoom() {
			return errNoRoom
		}
		empty.Freeze(at)
		return empty.Flush()
	}
	switch last, err := s.journal.ReadAll(replay); {
	case err != nil:
		return err
	case last != until:
		return journal.ErrParted
	case !hasRoom():
		return errNoRoom
	}
	return nil
}

// replayInto flushes as it goes, where there is room, to keep memory bounded.
func (s *Store) replayInto(ix *index.Index, until uint64, onDamage func(error) error, redo *redo) journal.Replay {
	return journal.Replay{Until: until, Damage: onDamage, Apply: func(at journal.Position, changes []entry.Entry) error {
		if s.mirror != nil && s.readOnly {
			changes = slices.DeleteFunc(changes, isHint) // only a writer looks them up
		}
		ix.Apply(redo.sift(changes))
		grown := ix.Status().ActiveBytes
		if grown < replayThreshold || !s.ownsIndex() && ix.Dir().Path == s.indexDir().Path || !s.space.roomToFlush(ix.Dir(), grown) {
			return nil
		}
		if redo != nil {
			if err := s.finishRedo(); err != nil {
				return err
			}
		}
		ix.Freeze(at)
		return ix.Flush()
	}}
}

func isHint(e entry.Entry) bool { return e.Key[:1] == index.HintPrefix && len(e.Key) != noteKeySize }

// replayThreshold is more than the tail that a crash usually leaves, so that
// opening need not wait for a flush.
const replayThreshold = flushLimit

// healIndex rebuilds the index if it is known to be damaged.
func (s *Store) healIndex() error {
	if !s.index.Status().Damaged {
		return nil
	}
	defer s.measureMetadata()
	// The journal no longer has the moment of an index that was left behind.
	if checkpoint, _ := s.journal.Checkpoint(); !s.readOnly && s.index.Status().Applied.Seq < checkpoint {
		defer s.space.lend()()
		return s.compactIndex()
	}
	return s.index.Heal()
}

// scrubIndex reads an index that a crash has left, while the store is in use.
func (s *Store) scrubIndex(ctx context.Context) {
	if err := s.index.Scrub(ctx); errors.Is(err, ErrDamaged) {
		signal(s.maintainNow)
	} else {
		s.warn("the index was not checked", err)
	}
}
