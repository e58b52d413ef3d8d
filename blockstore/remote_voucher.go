package blockstore

import (
	"context"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	// A writer waits this long for the remote's word, and then stores its data anew.
	vouchPatience = 5 * time.Second
	// An answer holds this many times as long as it took, which bounds the share of a writer's time that asking takes.
	answerLifeFactor = 20
	maxTrust         = 5 * time.Second
	// A segment that was seen is not looked for again so soon, while the remote has no other writer.
	sightingLife, maxSightings = time.Minute, 4096
)

// voucher is what the remote has lately said to writers who would share data that only it has.
type voucher struct {
	mu        sync.Mutex // is held while the remote is asked
	ours      bool       // it answers, and its newest push is this store's
	oursUntil time.Time
	sightings map[segment.ID]time.Time
}

// vouchesFor reports whether new data may lean on a block that only the remote has.
// A server's word will do, since it guards against rot and charges for downloads. A directory is read.
func (l *link) vouchesFor(buffer *segment.Buffer, id BlockID, r *blockRecord) bool {
	if l.record.isLost(r.place.Segment) || !l.stillHas(r.place.Segment) {
		return false
	}
	address, _ := l.state()
	return bucket.IsURL(address) || l.readsBack(buffer, id, r)
}

func (l *link) readsBack(buffer *segment.Buffer, id BlockID, r *blockRecord) bool {
	s, start := l.store, time.Now()
	info, err := s.segmentInfo(r.place.Segment)
	if err != nil {
		return false
	}
	name, err := s.objectName(info)
	if err != nil {
		return false
	}
	remote, err := l.remote(0)
	if err != nil {
		return false
	}
	scratch := newRecordBuffer()
	defer recordBuffers.Put(scratch)
	stored, err := remote.Get(s.life, name, int64(r.place.Offset), scratch[:r.size])
	if err != nil {
		l.voucher.mu.Lock()
		defer l.voucher.mu.Unlock()
		l.voucher.note(false, start)
		return false
	}
	if len(stored) < int(r.size) {
		return false
	}
	record := s.secrets.Guard(info.salt).Open(stored, buffer)
	return record != nil && record.ID() == uint64(id)
}

// stillHas asks the remote for a segment. It may be away, or have lost it, or another writer may have had it deleted.
func (l *link) stillHas(id segment.ID) bool {
	l.mu.Lock()
	confirmed, writer := l.confirmed, l.writer
	l.mu.Unlock()
	if !writer || !confirmed.Holds(id) {
		return false
	}
	v := &l.voucher
	v.mu.Lock()
	defer v.mu.Unlock()
	start := time.Now()
	current, seen := start.Before(v.oursUntil), start.Sub(v.sightings[id]) < sightingLife
	if current && (seen || !v.ours) {
		return v.ours
	}
	ctx, cancel := context.WithTimeout(l.store.life, vouchPatience)
	defer cancel()
	remote, err := l.remote(0)
	if err != nil {
		return false
	}
	remote.Silence = vouchPatience
	if !current {
		head, err := remote.Head(ctx, confirmed.Number)
		v.note(err == nil && head.Number == confirmed.Number, start)
	}
	if seen || !v.ours {
		return v.ours
	}
	info, err := l.store.segmentInfo(id)
	if err != nil || info.live == 0 {
		return false
	}
	if seen, err = l.store.isThere(ctx, remote, info); err != nil {
		v.note(false, start)
	} else if !seen {
		l.record.noteLost(id, true)
	} else {
		v.noteSighting(id)
	}
	return seen
}

func (v *voucher) note(ours bool, asked time.Time) {
	life := answerLifeFactor * time.Since(asked)
	if ours {
		life = min(life, maxTrust)
	} else {
		v.sightings = nil
	}
	v.ours, v.oursUntil = ours, time.Now().Add(life)
}

func (v *voucher) noteSighting(id segment.ID) {
	if v.sightings == nil || len(v.sightings) == maxSightings {
		v.sightings = map[segment.ID]time.Time{}
	}
	v.sightings[id] = time.Now()
}
