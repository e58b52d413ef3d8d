package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// shelf decides which of the segments that the remote holds stay on the disk too.
type shelf struct {
	store *Store

	mu sync.Mutex // adds or removes a segment's file, or changes the remote
	// size is what the files took at the last look, with those that have been fetched since.
	size int64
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
	sh.size = 0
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
func (sh *shelf) trim() error {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if limit := sh.limit(); limit != math.MaxInt64 {
		return sh.dropUntil(func() bool { return sh.size <= limit })
	}
	return nil
}

// dropUntil needs mu.
func (sh *shelf) dropUntil(enough func() bool) error {
	s := sh.store
	spare, err := sh.look()
	// A remote that has turned this store away may not keep what it needs.
	s.pusher.mu.Lock()
	hopeless := s.pusher.hopeless
	s.pusher.mu.Unlock()
	for ; err == nil && len(spare) > 0 && !enough() && !hopeless; spare = spare[1:] {
		if err = s.protector.drop(spare[0].id); err == nil {
			sh.size -= spare[0].size
		}
	}
	return err
}

// drop deletes the files of a segment that the remote holds.
func (p *protector) drop(id segment.ID) error {
	s := p.store
	if s.mirror != nil {
		return s.segments.Remove(id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	listed := false
	err := s.updateQuietly(func(tx *Tx) error {
		tx.cover(id, 0)
		listed = tx.segment(id).live > 0
		return nil
	})
	if err != nil || !listed { // compaction sees to it, when nothing needs it any more
		return err
	}
	return s.segments.Remove(id)
}

// keep stores a segment that has been fetched, if it can make room, and reports whether it has.
func (sh *shelf) keep(id segment.ID, image []byte) (bool, error) {
	s, size := sh.store, int64(len(image))
	sh.mu.Lock()
	limit := sh.limit()
	fits := func() bool { return sh.size+size <= limit && s.space.available() > size }
	var err error
	if size <= limit && !fits() && limit != math.MaxInt64 {
		err = sh.dropUntil(func() bool { return sh.size+size <= limit-limit/16 && fits() })
	}
	kept := err == nil && fits()
	if kept {
		sh.size += size
	}
	sh.mu.Unlock()
	if !kept {
		return false, err
	}
	return true, s.writeSegment(id, image)
}

func (s *Store) writeSegment(id segment.ID, image []byte) error {
	defer s.fetcher.claim(id)()
	if err := s.segmentDir().Make(); err != nil {
		return err
	}
	return s.segmentDir().WriteFile(id.String(), image)
}

// AwaitRoom makes room by sending data to the remote, if the settings let data
// leave the disk. It returns when there is enough, when no more can be made, or
// when it is given up. It waits for a remote that does not answer.
func (s *Store) AwaitRoom(enough, givenUp func() bool) error {
	for s.Settings().KeepLocal > 0 && !enough() && s.space.available() < s.roomUnderMaxSize() {
		behind := s.unpushedBytes() > 0
		s.shelf.mu.Lock()
		// A little more than is needed spares each write a look at all segments.
		goal := s.space.available() + 2*segment.TargetSize
		err := s.shelf.dropUntil(func() bool { return enough() && s.space.available() >= goal })
		s.shelf.mu.Unlock()
		if err := cmp.Or(err, s.Writable()); err != nil || enough() || !behind || !s.pusher.want() || givenUp() {
			return s.named(err)
		}
		time.Sleep(quietDelay)
	}
	return nil
}

// eachAway visits the segments in use that have no file.
func (s *Store) eachAway(visit func(segmentInfo) error) error {
	onDisk, err := segment.List(s.segmentDir())
	for from, end := segment.ID(1), segment.ID(math.MaxInt64); from < end && err == nil; {
		var round []segmentInfo
		view := s.index.View()
		round, from, err = inUse(&view, from, end)
		s.release(&view)
		for i := 0; i < len(round) && err == nil; i++ {
			if !contains(onDisk.Segments, round[i].id) && s.link.mayHave(round[i].id) {
				err = visit(round[i])
			}
		}
	}
	return err
}

// AwayBytes returns the stored data that only the remote has.
func (s *Store) AwayBytes() (size int64, err error) {
	if s.link.mayHave(1) {
		err = s.eachAway(func(info segmentInfo) error {
			size += int64(info.length())
			return nil
		})
	}
	return size, err
}

var errShelfFull = errors.New("no more is to be local")

// Fetch makes the disk hold as much as the settings ask for: it brings segments
// back from the remote, or drops those that are too many. It reports its progress
// in bytes. If the remote lacks some, it fetches the rest, and the error is ErrDamaged.
func (s *Store) Fetch(ctx context.Context, progress func(done, total int64)) error {
	total, err := s.AwayBytes()
	if err := cmp.Or(s.Writable(), err, s.shelf.trim()); err != nil {
		return s.named(err)
	}
	s.shelf.mu.Lock()
	room := s.shelf.limit() - s.shelf.size
	s.shelf.mu.Unlock()
	f := fetch{Store: s, progress: progress, total: min(total, room)}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(transfers)
	err = s.eachAway(func(info segmentInfo) error {
		if room -= int64(info.length()); room < 0 {
			return errShelfFull
		} else if s.space.available() < transfers*segment.TargetSize/2+int64(info.length()) {
			return fmt.Errorf("the disk has no room for the rest of the data: %w", errNoSpace)
		}
		group.Go(func() error { return f.bringBack(groupCtx, info) })
		return groupCtx.Err()
	})
	if err = cmp.Or(group.Wait(), err); err != nil && !errors.Is(err, errShelfFull) {
		return s.named(err)
	} else if f.damaged > 0 {
		return fmt.Errorf("%w: the remote's copy of %d segments is missing or damaged", ErrDamaged, f.damaged)
	} else if s.Settings().KeepLocal > 0 || !s.isPartial() {
		return nil
	}
	return s.configure(func(settings *storedSettings) error {
		away, err := s.AwayBytes()
		settings.Partial = settings.KeepLocal > 0 || away > 0
		return err
	})
}

type fetch struct {
	*Store
	progress func(done, total int64)

	mu          sync.Mutex
	done, total int64
	damaged     int
}

func (f *fetch) bringBack(ctx context.Context, info segmentInfo) error {
	buffer := images.Get().(*[]byte)
	defer images.Put(buffer)
	image, intact, err := f.download(ctx, info, *buffer, f.link.patience.transfer)
	if *buffer = image; errors.Is(err, ErrDamaged) {
		image, err = nil, nil
	}
	if len(image) > 0 && err == nil {
		err = f.writeSegment(info.id, image)
	}
	if intact && err == nil && info.wantsParity {
		err = f.protector.coverWith(info, image)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.done += int64(info.length()); f.progress != nil {
		f.progress(f.done, max(f.done, f.total))
	}
	// Compaction may have dropped it meanwhile, and a push its object.
	if now, _ := f.segmentInfo(info.id); !intact && now.live > 0 {
		f.damaged++
	}
	return err
}
