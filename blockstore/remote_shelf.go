package blockstore

import (
	"cmp"
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// shelf decides which of the segments that the remote holds stay on the disk too.
type shelf struct {
	store *Store
	turn  chan struct{} // is held by the one that drops

	mu sync.Mutex // adds or removes a segment's file, or changes the remote
	// size is what the files took at the last look, with those that have been fetched since.
	size   int64
	looked bool
}

// isPartial reports whether segments may be in the remote alone.
func (s *Store) isPartial() bool { return s.mirror != nil || s.space.settings.Load().Partial }

// isAway reports whether a segment is in the remote alone, and is meant to be.
func (s *Store) isAway(id segment.ID) bool {
	if !s.isPartial() || !s.link.mayHave(id) {
		return false
	}
	_, exists, err := s.segmentDir().Size(id.String())
	return err == nil && !exists
}

func (sh *shelf) limit() int64 {
	if m := sh.store.mirror; m != nil {
		return m.cacheSize
	}
	return cmp.Or(sh.store.Settings().KeepLocal, math.MaxInt64)
}

type shelved struct {
	id   segment.ID
	size int64
	used time.Time
}

// look returns the segments that may go, the least recently used first. It needs mu.
func (sh *shelf) look() (spare []shelved, err error) {
	s := sh.store
	onDisk, err := segment.List(s.segmentDir())
	sh.size, sh.looked = 0, true
	for _, id := range onDisk.Segments {
		info, statErr := os.Stat(s.segmentDir().Join(id.String()))
		if statErr != nil {
			continue
		}
		if sh.size += info.Size(); s.link.holds(id) || s.mirror != nil {
			spare = append(spare, shelved{id, info.Size(), info.ModTime()})
		}
	}
	for i, seg := range spare {
		if read := s.segments.LastRead(seg.id); read.After(seg.used) {
			spare[i].used = read
		}
	}
	// Small ones go last, so that compaction can still merge them.
	slices.SortFunc(spare, func(a, b shelved) int {
		return cmp.Or(cmp.Compare(min(b.size/smallSegment, 1), min(a.size/smallSegment, 1)), a.used.Compare(b.used))
	})
	return spare, err
}

// trim drops segments down to the limit of the settings.
func (sh *shelf) trim(ctx context.Context) error {
	if sh.limit() == math.MaxInt64 {
		return nil
	}
	return sh.drop(ctx, func() int64 { return sh.size - sh.limit() })
}

// drop deletes spare segments of as many bytes as excess says, which runs under mu.
// It holds no lock while it asks the remote whether that has them.
func (sh *shelf) drop(ctx context.Context, excess func() int64) error {
	s := sh.store
	select {
	case sh.turn <- struct{}{}:
		defer func() { <-sh.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	sh.mu.Lock()
	address, _ := s.link.state()
	spare, err := sh.look()
	needed := excess()
	sh.mu.Unlock()
	var lacking error
	for err == nil && needed > 0 && len(spare) > 0 {
		var chosen []segment.ID
		sizes := map[segment.ID]int64{}
		for rest := needed; rest > 0 && len(spare) > 0 && len(chosen) < dropsPerProof; spare = spare[1:] {
			chosen, sizes[spare[0].id], rest = append(chosen, spare[0].id), spare[0].size, rest-spare[0].size
		}
		if s.mirror == nil {
			if chosen, err = s.proveHeld(ctx, chosen); errors.Is(err, errRemoteLacks) {
				lacking, err = err, nil
			}
		}
		for i := 0; i < len(chosen) && err == nil; i++ {
			needed -= sizes[chosen[i]]
			err = sh.remove(address, chosen[i], sizes[chosen[i]])
		}
	}
	return cmp.Or(err, lacking)
}

// remove deletes the files of a segment that the remote at an address has proved to hold.
func (sh *shelf) remove(address string, id segment.ID, size int64) error {
	s := sh.store
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if s.mirror != nil {
		sh.size -= size
		return s.segments.Remove(id)
	} else if settings := s.Settings(); settings.Remote != address || settings.KeepLocal == 0 {
		return nil
	}
	s.protector.mu.Lock()
	defer s.protector.mu.Unlock()
	listed := false
	err := s.updateQuietly(func(tx *Tx) error {
		tx.cover(id, 0)
		listed = tx.segment(id).live > 0
		return nil
	})
	if err != nil || !listed { // compaction sees to it, when nothing needs it any more
		return err
	}
	s.mender.mu.Lock()
	defer s.mender.mu.Unlock()
	sh.size -= size
	return s.segments.Remove(id)
}

// keep stores a segment that has been fetched, if it can make room, and reports whether it has.
func (sh *shelf) keep(id segment.ID, image []byte) (bool, error) {
	s, size, limit := sh.store, int64(len(image)), sh.limit()
	admit := func() bool {
		sh.mu.Lock()
		defer sh.mu.Unlock()
		fits := (sh.looked || limit == math.MaxInt64) && sh.size+size <= limit && s.space.available() > size
		if fits {
			sh.size += size
		}
		return fits
	}
	if !admit() {
		if size > limit || limit == math.MaxInt64 {
			return false, nil
		}
		err := sh.drop(s.life, func() int64 { return max(sh.size+size-(limit-limit/16), size+1-s.space.available()) })
		if errors.Is(err, ErrNotWriter) {
			err = nil // such a store keeps what it has
		}
		if err != nil || !admit() {
			return false, err
		}
	}
	s.link.record.noteTransfer(id)
	return true, s.writeSegment(id, image)
}

func (s *Store) writeSegment(id segment.ID, image []byte) error {
	defer s.claims.take(id)()
	if err := s.segmentDir().Make(); err != nil {
		return err
	}
	return s.segmentDir().WriteFile(id.String(), image)
}

// AwaitRoom makes room by sending data to the remote, if the settings let data
// leave the disk. It returns when there is enough, when no more can be made, or
// when it is given up. It waits for a remote that does not answer.
func (s *Store) AwaitRoom(enough, givenUp func() bool) error {
	if s.Settings().KeepLocal == 0 {
		return nil
	}
	ctx, done := s.lifeUntil(givenUp)
	defer done()
	for s.Settings().KeepLocal > 0 && !enough() && s.space.available() < s.roomUnderMaxSize() && ctx.Err() == nil {
		behind, before := s.unpushedBytes() > 0, s.space.available()
		// A little more than is needed spares each write a look at all segments.
		err := s.shelf.drop(ctx, func() int64 { return max(before+2*segment.TargetSize-s.space.available(), 0) })
		switch {
		case s.Writable() != nil:
			return s.Writable()
		case ctx.Err() != nil || s.space.available() > before:
			continue
		case errors.Is(err, ErrUnreachable), errors.Is(err, errSentAgain):
		case !behind || !s.pusher.want():
			return s.named(err)
		}
		pause(ctx, quietDelay)
	}
	return nil
}
