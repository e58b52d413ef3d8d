package blockstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// pusher pushes to the remote of the settings when that is due.
type pusher struct {
	store      *Store
	onSchedule bool
	wake       chan struct{}
	turn       chan struct{} // is held by the one push that runs

	mu       sync.Mutex
	since    time.Time // the oldest change that the remote may lack
	wanted   bool      // a writer is waiting for room
	failedAt time.Time
	hopeless bool // that failure will not pass by itself
	// incomplete counts the last pushes that were committed, but without some damaged segments.
	incomplete int
}

// After a failure, the next push waits this long, or longer if nobody is waiting for it.
const pushRetryDelay = 3 * time.Second

func (p *pusher) run(ctx context.Context) {
	for {
		var due <-chan time.Time
		if at, ok := p.due(); ok && time.Until(at) <= 0 {
			p.mu.Lock()
			p.wanted = false
			p.mu.Unlock()
			if pushed, err := p.store.Push(ctx, PushOptions{}); err != nil {
				p.store.warn("the push failed", err)
				pause(ctx, quietDelay)
			} else if pushed.DamagedSegments > 0 {
				p.store.warn("the push failed in part", errIncomplete(pushed.DamagedSegments))
			}
			signal(p.wake)
		} else if ok {
			due = time.After(time.Until(at))
		} else if settings := p.store.Settings(); p.onSchedule && p.store.Encrypted() && settings.Remote != "" && settings.pushEvery() > 0 {
			due = time.After(settings.pushEvery()) // another process changes the keys, and tells nobody
		}
		select {
		case <-ctx.Done():
		case <-p.wake:
		case <-due:
		}
		if ctx.Err() != nil {
			return
		}
	}
}

func (p *pusher) takeTurn(ctx context.Context) error {
	select {
	case p.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *pusher) due() (at time.Time, ok bool) {
	s := p.store
	settings := s.Settings()
	if settings.Remote == "" || s.Writable() != nil || s.NeedsRepair() || !s.isBehind() {
		return at, false
	}
	every, changed := settings.pushEvery(), s.hasChanged()
	retry := min(max(every, pushRetryDelay), time.Minute)
	// What is to leave the disk must not wait for the clock.
	crowded := settings.KeepLocal > 0 && s.unpushedBytes() > min(max(settings.KeepLocal/2, 2*segment.TargetSize), 32*segment.TargetSize)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.hopeless && (p.wanted || crowded || p.onSchedule && every > 0):
		return p.failedAt.Add(max(every, time.Minute)), true
	case p.wanted || crowded && every > 0:
		return p.failedAt.Add(pushRetryDelay), true
	case !p.onSchedule || every <= 0:
		return at, false
	case p.incomplete > 0 && (!changed || p.incomplete == 1): // ever more rarely, since the damage may be for good
		return p.failedAt.Add(retry << min(p.incomplete-1, 8)), true
	case p.incomplete == 0 && !p.failedAt.IsZero():
		return p.failedAt.Add(retry), true
	}
	return p.since.Add(every), true
}

func (s *Store) generation() uint64 {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return s.counters.generation
}

func (s *Store) isBehind() bool {
	_, confirmed := s.link.state()
	return s.hasChanged() || confirmed != nil && len(confirmed.Damaged) > 0
}

// hasChanged reports whether the store, or its keys, differ from those of the last push.
func (s *Store) hasChanged() bool {
	_, confirmed := s.link.state()
	if confirmed == nil || confirmed.Generation != s.generation() {
		return true
	} else if !s.Encrypted() {
		return false
	}
	ring, err := s.newestRing()
	return err == nil && !confirmed.IsUnder(ring.Stored())
}

func (s *Store) unpushedBytes() int64 {
	if _, confirmed := s.link.state(); confirmed != nil {
		return s.bytesFrom(confirmed.Watermark)
	}
	return int64(s.totalUsage().written)
}

// damagedBytes adds up the segments that the last push could not send whole.
func (s *Store) damagedBytes() (size int64) {
	if _, confirmed := s.link.state(); confirmed != nil {
		for _, id := range confirmed.Damaged {
			if info, err := s.segmentInfo(id); err == nil && info.live > 0 {
				size += int64(info.length())
			}
		}
	}
	return size
}

// noteChange is told of the first change after a cut or an opening.
func (p *pusher) noteChange(generation uint64, at time.Time) {
	_, confirmed := p.store.link.state()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.since.UnixMilli() <= 0 || confirmed != nil && confirmed.Generation+1 == generation {
		p.since = at
	}
	signal(p.wake)
}

func errIncomplete(segments int) error {
	return fmt.Errorf("the remote lacks %d of the segments, which are missing or damaged here", segments)
}

// noteOutcome counts a push as failed if it has left out damaged segments.
func (p *pusher) noteOutcome(location bucket.Location, err error, damaged int) {
	s, failure := p.store, ""
	s.writeMu.Lock()
	changedAt := time.UnixMilli(int64(s.counters.changedAt))
	s.writeMu.Unlock()
	p.mu.Lock()
	switch p.failedAt, p.hopeless = time.Now(), isHopeless(err); {
	case err != nil:
		p.incomplete, failure = 0, err.Error()
	case damaged > 0:
		p.incomplete, p.since, failure = p.incomplete+1, changedAt, errIncomplete(damaged).Error()
	default:
		p.incomplete, p.since, p.failedAt = 0, changedAt, time.Time{}
	}
	p.mu.Unlock()
	signal(p.wake)
	s.link.mu.Lock()
	changed := s.link.failure != failure
	if s.link.failure = failure; err != nil {
		s.link.pushedAt = time.Time{}
	}
	s.link.mu.Unlock()
	if name := memoryName(location) + failureSuffix; changed && failure != "" {
		s.warn("the failure was not noted", s.memoriseFailure(name, failure))
	} else if changed {
		s.warn("the last failure stays noted", s.remotesDir().Remove(name))
	}
}

func isHopeless(err error) bool {
	return errors.Is(err, ErrNotWriter) || errors.Is(err, replica.ErrForeign) || errors.Is(err, replica.ErrNewerFormat) ||
		errors.Is(err, bucket.ErrRefused)
}

// startAfresh forgets a failure whose cause may have been removed.
func (p *pusher) startAfresh() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failedAt, p.hopeless = time.Time{}, false
	signal(p.wake)
}

// want asks for a push at once, and reports whether there is hope of one.
func (p *pusher) want() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wanted = true
	signal(p.wake)
	return !p.hopeless
}

// RemoteStatus says how far behind the remote of a store's settings is.
type RemoteStatus struct {
	Remote string // empty if there is none
	// Pushed is the moment that the remote holds, or zero.
	Pushed time.Time
	// BehindSince is zero unless the store has changed since.
	BehindSince time.Time
	// BehindBytes is the stored data that the remote lacks.
	BehindBytes int64
	// LastError is empty if the last push succeeded.
	LastError string

	// The traffic with all remotes since the store was opened.
	Requests, UploadedBytes, DownloadedBytes int64
}

// RemoteStatus asks the remote nothing.
func (s *Store) RemoteStatus() RemoteStatus {
	l := &s.link
	status := RemoteStatus{
		Requests: l.traffic.Requests.Load(), UploadedBytes: l.traffic.Uploaded.Load(), DownloadedBytes: l.traffic.Downloaded.Load(),
	}
	l.mu.Lock()
	if status.Remote, status.LastError = l.address, l.failure; l.confirmed != nil {
		status.Pushed = l.confirmed.Time
	}
	l.mu.Unlock()
	if status.Remote != "" && s.mirror == nil && s.isBehind() {
		status.BehindBytes = s.unpushedBytes() + s.damagedBytes()
		s.pusher.mu.Lock()
		defer s.pusher.mu.Unlock()
		status.BehindSince = s.pusher.since
	}
	return status
}
