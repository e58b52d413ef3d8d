package blockstore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// download fetches a whole segment, into buffer if that has room. If the object
// is cut short or fails its checks, it still returns what there is.
func (s *Store) download(ctx context.Context, info segmentInfo, buffer []byte, patience time.Duration) (image []byte, intact bool, err error) {
	name, err := s.objectName(info)
	if err != nil {
		return nil, false, err
	}
	remote, err := s.link.remote(patience)
	if info.written > parity.MaxLength {
		err = errMalformed
	}
	// Twice, since the damage may have happened on the way.
	for try := 0; try < 2 && err == nil && !intact; try++ {
		buffer = slices.Grow(buffer[:0], info.length())[:info.length()]
		image, err = remote.Get(ctx, name, 0, buffer)
		intact = err == nil && len(image) == info.length() && s.secrets.Intact(image, info.salt)
	}
	if err = remoteDamage(info.id, err); err == nil || errors.Is(err, ErrDamaged) {
		s.link.record.noteLost(info.id, !intact)
	}
	return image, intact, err
}

// After a read has given up on the remote, those that follow try only once for this long.
const failureMemory = 10 * time.Second

// trackRecord is what reads have learnt of the remote.
type trackRecord struct {
	mu   sync.Mutex
	lost map[segment.ID]bool // the remote's copy has proved missing or damaged
	// transfers are of segments that are to leave the disk, and passed a check at the other end.
	transfers map[segment.ID]time.Time
	failedAt  time.Time
}

// transferLife is how long a transfer proves that the remote's copy is whole.
const transferLife, maxTransfers = time.Hour, 1 << 16

func (r *trackRecord) noteTransfer(id segment.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.transfers == nil || len(r.transfers) == maxTransfers {
		r.transfers = map[segment.ID]time.Time{}
	}
	r.transfers[id] = time.Now()
}

// takeTransfer reports whether a segment has had one lately, and forgets that.
func (r *trackRecord) takeTransfer(id segment.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	at := r.transfers[id]
	delete(r.transfers, id)
	return time.Since(at) < transferLife
}

func (r *trackRecord) forgetTransfers() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.transfers = nil
}

func (r *trackRecord) noteLost(id segment.ID, lost bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !lost {
		delete(r.lost, id)
		return
	}
	if r.lost == nil {
		r.lost = map[segment.ID]bool{}
	}
	r.lost[id] = true
	delete(r.transfers, id)
}

func (r *trackRecord) isLost(id segment.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lost[id]
}

func (r *trackRecord) allLost() []segment.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Sorted(maps.Keys(r.lost))
}

func remoteDamage(id segment.ID, err error) error {
	if errors.Is(err, bucket.ErrNoObject) {
		return disk.Damagef("segments/%v is missing, from the remote too", id)
	}
	return err
}

// readPatience is how long a read may wait for the remote now.
func (l *link) readPatience() time.Duration {
	l.record.mu.Lock()
	defer l.record.mu.Unlock()
	if time.Since(l.record.failedAt) < failureMemory {
		return 0
	}
	return l.patience.read
}

func (r *trackRecord) noteOutcome(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(err, ErrUnreachable) && time.Since(r.failedAt) >= failureMemory {
		r.failedAt = time.Now()
	} else if err == nil {
		r.failedAt = time.Time{}
	}
}
