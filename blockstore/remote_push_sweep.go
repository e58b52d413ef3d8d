package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// A sweep lists the whole remote, so it is rare unless the user wants room back soon.
func (p *push) sweepIsDue() bool {
	grace := p.Settings().grace()
	return p.next.Number > 1 && (grace < time.Hour || time.Since(p.next.Swept).Abs() > grace/4)
}

// namedIn returns a test of whether a view has the segment of an object in use.
func namedIn(view *index.View) func(name string) (bool, error) {
	return func(name string) (bool, error) {
		info, err := readSegmentInfo(view, replica.SegmentOf(name))
		if err != nil || info.live == 0 {
			return false, err
		}
		own, err := objectName(view, info)
		return own == name, err
	}
}

func (p *push) sweep(ctx context.Context, view *index.View, committed time.Time) error {
	return replica.Sweep{Remote: p.remote, Newest: p.next, Committed: committed, Grace: p.Settings().grace(), Named: namedIn(view)}.Run(ctx)
}

func (p *push) warnOfSweep(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		p.warning = errors.Join(p.warning, fmt.Errorf("unused objects were not deleted from the remote: %w", err))
		p.log.Warn("unused objects were not deleted from the remote", "error", err)
	}
}

// retireOldKeys deletes the manifests before one with new keys, since the old passwords open those.
// It comes before the store notes that one, so the next push makes up for a crash.
func (p *push) retireOldKeys(ctx context.Context, m *replica.Manifest) {
	differs := func(earlier *replica.Manifest) bool { return earlier != nil && !earlier.IsUnder(m.Keys) }
	if !differs(p.newest) && !differs(p.memory) {
		return
	}
	if err := p.remote.DeleteOlderManifests(ctx, m); err != nil && ctx.Err() == nil {
		p.warning = errors.Join(p.warning, fmt.Errorf("the old keys were not deleted from the remote: %w", err))
		p.log.Warn("the old keys were not deleted from the remote", "error", err)
	}
}

// hasReadableHead reports whether the push knows what the remote's newest manifest names.
func (p *push) hasReadableHead() bool {
	return p.newest != nil || p.head.Number == 0 && p.memory == nil
}

// sweepLeftovers deletes, after a commit, the segments that failed pushes have sent and the store has dropped since.
func (p *push) sweepLeftovers(ctx context.Context, view *index.View) error {
	if !p.hasReadableHead() {
		return nil
	}
	first, inUse := segment.ID(1), segment.ID(0)
	if p.newest != nil {
		first = max(first, p.newest.Watermark)
	}
	err := eachSegment(view, first, func(info segmentInfo) {
		if info.live > 0 {
			inUse++
		}
	})
	if err != nil || first+inUse >= p.next.Watermark { // none has been dropped, which spares the request
		return err
	}
	leftovers := replica.Leftovers{Remote: p.remote, Base: p.newest, Committed: p.head.Time, Wanted: namedIn(view)}
	names, err := leftovers.Segments(ctx)
	if err != nil {
		return err
	}
	return leftovers.Delete(ctx, p.next.Number, names)
}

// clearLeftovers follows a push that a remote has refused, perhaps because it is full.
// It reports whether it has made room for another try.
func (p *push) clearLeftovers(ctx context.Context) bool {
	if p.next == nil || !p.hasReadableHead() {
		return false
	}
	p.remote.Patience = p.link.patience.first
	cleared, err := p.deleteLeftovers(ctx)
	p.warn("what failed pushes have sent was not deleted from the remote", err)
	return cleared && err == nil
}

func (p *push) deleteLeftovers(ctx context.Context) (found bool, err error) {
	view := p.index.View()
	leftovers := replica.Leftovers{Remote: p.remote, Base: p.newest, Wanted: namedIn(&view)}
	segments, err := leftovers.Segments(ctx)
	if p.release(&view); err != nil {
		return false, err
	}
	leftovers.Committed = p.head.Time
	journal, err := leftovers.Journal(ctx)
	if err != nil || len(segments)+len(journal) == 0 {
		return false, err
	}
	var newest uint64
	if p.newest != nil {
		// A copy of the store may be pushing, and have sent them. With this commit it loses,
		// and if the remote has no room for this one, it has none for the copy's.
		fence := p.newest.Successor()
		fence.Time, newest = p.newest.Time, p.newest.Number
		if _, err := p.commit(ctx, fence, fence.ID); err == nil {
			newest = fence.Number
		} else if !errors.Is(err, bucket.ErrRefused) {
			return false, err
		}
	}
	return true, leftovers.Delete(ctx, newest, slices.Concat(segments, journal))
}
