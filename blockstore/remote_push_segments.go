package blockstore

import (
	"context"
	"errors"
	"iter"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// transfers is how many segments are on their way at once, in either direction.
const transfers = 5

// errVanished says that a full disk has needed the room of a segment that a push or a copy still wanted.
var errVanished = errors.New("the disk is too full to hold the store still")

var images = sync.Pool{New: func() any { return new([]byte) }}

// sending is how far a push has come with the segments.
type sending struct {
	from  segment.ID   // those below have been seen to
	retry []segment.ID // except these

	mu          sync.Mutex
	damaged     []segment.ID
	done, total int64
}

// doubtful returns the segments below the watermark that the remote may not have whole.
func (p *push) doubtful() []segment.ID {
	ids := slices.Clone(p.next.Damaged)
	for _, id := range p.link.record.allLost() {
		if info, err := p.segmentInfo(id); err == nil && info.live > 0 && p.link.is(p.location) && p.next.Holds(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// sendSealed sends the segments that are sealed now, unless they are few.
func (p *push) sendSealed(ctx context.Context) error {
	unsealed := p.unsealed()
	if p.total = p.bytesFrom(p.from); p.total < 2*transfers*segment.TargetSize {
		return nil
	} else if err := p.Sync(); err != nil {
		return err
	}
	for p.from < unsealed {
		view := p.index.View()
		round, next, err := inUse(&view, p.from, unsealed)
		if p.release(&view); err == nil {
			err = p.sendRound(ctx, round, false)
		}
		if err != nil {
			return err
		}
		p.from = next
	}
	return nil
}

// bytesFrom adds up the segments in use from one on, as far as they can be read.
func (s *Store) bytesFrom(first segment.ID) (size int64) {
	view := s.index.View()
	defer s.release(&view)
	_ = eachSegment(&view, first, func(info segmentInfo) {
		if info.live > 0 {
			size += int64(info.length())
		}
	})
	return size
}

// sendSegments sends the rest of what a cut has.
func (p *push) sendSegments(ctx context.Context, view *index.View, watermark segment.ID) error {
	for ; len(p.retry) > 0; p.retry = p.retry[1:] {
		info, err := readSegmentInfo(view, p.retry[0])
		if err == nil && info.live > 0 {
			err = p.sendRound(ctx, []segmentInfo{info}, true)
		}
		if err != nil {
			return err
		}
	}
	for p.from < watermark {
		round, next, err := inUse(view, p.from, watermark)
		if err == nil {
			err = p.sendRound(ctx, round, true)
		}
		if err != nil {
			return err
		}
		p.from = next
	}
	return nil
}

// sendRound passes over a segment that has been dropped since, unless it is needed.
func (p *push) sendRound(ctx context.Context, round []segmentInfo, needed bool) error {
	listing := func() (bucket.Object, error, bool) { return bucket.Object{}, nil, false }
	// An earlier push may have been cut off.
	if len(round) > 1 || len(round) == 1 && (round[0].length() > smallSegment || p.next.Watermark == 0 || round[0].id < p.from || p.isAway(round[0].id)) {
		var stop func()
		listing, stop = iter.Pull2(p.remote.List(ctx, replica.SegmentsPrefix, replica.SegmentsFrom(round[0].id)))
		defer stop()
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(transfers)
	object, err, more := listing()
	for i := 0; i < len(round) && err == nil; i++ {
		var name string
		name, err = p.objectName(round[i])
		for more && err == nil && object.Name < name {
			object, err, more = listing()
		}
		found := object
		if found.Name != name {
			found = bucket.Object{Name: name}
		}
		if err == nil {
			err = ctx.Err()
		}
		if err == nil {
			group.Go(func() error { return p.sendSegment(ctx, round[i], found, needed) })
		}
	}
	if groupErr := group.Wait(); groupErr != nil {
		return groupErr
	}
	return err
}

// sendSegment takes the object as it is listed, with no size if it is not.
func (p *push) sendSegment(ctx context.Context, info segmentInfo, object bucket.Object, needed bool) error {
	defer p.advance(info)
	own := p.link.is(p.location)
	lost := own && p.link.record.isLost(info.id)
	if own && p.isAway(info.id) {
		whole := object.Size == int64(info.length()) && !lost
		if whole && slices.Contains(p.next.Damaged, info.id) { // someone may have put it back
			var err error
			if _, whole, err = p.download(ctx, info, nil, p.remote.Patience); err != nil && !errors.Is(err, ErrDamaged) {
				return err
			}
		}
		p.noteSent(info.id, whole)
		return nil
	}
	buffer := images.Get().(*[]byte)
	defer images.Put(buffer)
	in, err := p.inspect(ctx, info, *buffer)
	if err != nil {
		return err
	}
	*buffer = in.image
	if !in.intact {
		if now, err := p.segmentInfo(info.id); err != nil || now.live == 0 && !needed {
			return err
		} else if now.live == 0 && in.missing {
			return errVanished
		} else if in.remoteErr != nil && !own {
			return in.remoteErr
		}
		// What is left of it is better than nothing, but not than what the remote has.
		if p.noteSent(info.id, false); in.missing && (own || !in.salvaged) || object.Size == int64(info.length()) {
			return nil
		}
	}
	content := in.image[:info.length()]
	held, err := p.remote.Holds(ctx, object, content, p.resend || lost)
	if err == nil && !held {
		err = p.remote.Put(ctx, object.Name, content)
	}
	if err != nil || !own || !in.intact {
		return err
	}
	p.link.record.noteLost(info.id, false)
	// A server checks an upload against its sum. A directory checks nothing.
	if !held && p.location.Dir == "" && p.Settings().KeepLocal > 0 {
		p.link.record.noteTransfer(info.id)
	}
	return nil
}

func (p *push) noteSent(id segment.ID, whole bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !whole && !slices.Contains(p.damaged, id) {
		p.damaged = append(p.damaged, id)
	}
}

func (p *push) advance(info segmentInfo) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.done += int64(info.length()); p.Progress != nil {
		p.Progress(p.done, max(p.total, p.done))
	}
}
