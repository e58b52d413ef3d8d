package blockstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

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
	if err := s.Writable(); err != nil {
		return s.named(err)
	}
	total, err := s.AwayBytes()
	if err != nil {
		return s.named(err)
	} else if err := s.shelf.trim(ctx); err != nil {
		return s.named(fmt.Errorf("data stays on the disk: %w", err))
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
	if fetchErr := group.Wait(); fetchErr != nil {
		err = fetchErr
	}
	switch {
	case err != nil && !errors.Is(err, errShelfFull):
		return s.named(err)
	case f.damaged > 0:
		return fmt.Errorf("%w: the remote's copy of %d segments is missing or damaged", ErrDamaged, f.damaged)
	case s.Settings().KeepLocal > 0 || !s.isPartial():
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
