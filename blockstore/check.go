package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// Finding is something wrong with a store.
type Finding struct {
	Problem  string
	Repaired bool
}

// findings are those that were made in passing, and await a check.
type findings struct {
	mu   sync.Mutex
	list []Finding
}

func (f *findings) add(found ...Finding) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, finding := range found {
		if !slices.Contains(f.list, finding) {
			f.list = append(f.list, finding)
		}
	}
}

func (f *findings) take() []Finding {
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := f.list
	f.list = nil
	return taken
}

// CheckFiles reads all of the journal and the index, and with repair heals
// either from the other. Its findings include those of Open, once.
func (s *Store) CheckFiles(repair bool) ([]Finding, error) {
	err := s.checkFiles(repair)
	return slices.DeleteFunc(s.found.take(), func(f Finding) bool { return f.Repaired && !repair }), s.named(err)
}

func (s *Store) checkFiles(repair bool) error {
	// A disk that is merely mounted read-only passes this, or does not know the call.
	if err := s.dir.Sync(); errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) {
		return fmt.Errorf("the store's disk has failed, so see to that and check again: %w", err)
	}
	s.found.add(s.checkIdentity(repair)...)
	for _, part := range []struct{ verify, heal func() error }{
		{s.verifyIndex, s.healIndex},
		{s.verifyJournal, s.checkpoint},
	} {
		damage := part.verify()
		if damage == nil {
			continue
		} else if !errors.Is(damage, ErrDamaged) {
			return damage
		}
		var err error
		if repair {
			err = part.heal()
		}
		if s.found.add(Finding{Problem: s.named(damage).Error(), Repaired: repair && err == nil}); err != nil {
			return err
		}
	}
	miscounted, err := s.checkSegmentUsage(repair)
	s.found.add(miscounted...)
	return err
}

func (s *Store) verifyIndex() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	return s.index.Verify(context.Background())
}

func (s *Store) verifyJournal() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.syncMu.Lock()
	durable := s.durableSeq
	s.syncMu.Unlock()
	return s.journal.Verify(durable)
}

// tallies are the segments' counts at one moment, and what the blocks say they should be.
type tallies struct {
	counters  counters
	recorded  map[segment.ID]segmentInfo
	actual    map[segment.ID]usage // written is where the last block ends
	lastBlock BlockID
}

func (s *Store) readTallies() (t tallies, err error) {
	view := s.index.View()
	defer s.release(&view)
	t.recorded, t.actual = map[segment.ID]segmentInfo{}, map[segment.ID]usage{}
	if t.counters, err = readCounters(&view); err != nil {
		return t, err
	}
	c := rangeFrom(&view, blockSpace, 0)
	for c.Next() {
		t.lastBlock = BlockID(keyNumber(c.Key()))
		if r, err := parseBlockRecord(c.Value()); err == nil {
			u := t.actual[r.place.Segment]
			t.actual[r.place.Segment] = usage{max(u.written, uint64(r.place.Offset)+uint64(r.size)), u.live + uint64(r.size)}
		}
	}
	if c.Err() != nil {
		return t, c.Err()
	}
	return t, eachSegment(&view, 0, func(info segmentInfo) {
		t.recorded[info.id] = info
		if _, holdsBlocks := t.actual[info.id]; !holdsBlocks {
			t.actual[info.id] = usage{}
		}
	})
}

// checkSegmentUsage compares each segment's counts with the blocks that lie in it.
func (s *Store) checkSegmentUsage(repair bool) ([]Finding, error) {
	if repair {
		// A correction must not reach a segment that has been dropped since.
		s.collector.mu.Lock()
		defer s.collector.mu.Unlock()
	}
	t, err := s.readTallies()
	if err != nil {
		return nil, err
	}
	var corrections []segmentInfo
	totalCorrection, parityCorrection := t.counters.total.negated(), -t.counters.parity
	for id, actual := range t.actual {
		info, listed := t.recorded[id]
		if info.id = id; !listed {
			if info.salt, err = s.saltOnDisk(id); err != nil {
				return nil, err
			}
		}
		totalCorrection = totalCorrection.plus(info.usage)
		parityCorrection += uint64(parity.Size(info.covered))
		actual.written = max(actual.written, uint64(info.length())) - uint64(segment.Start(info.salt))
		if info.usage = actual.plus(info.negated()); info.usage != (usage{}) {
			corrections = append(corrections, info)
		}
	}
	if len(corrections) == 0 && totalCorrection == (usage{}) && parityCorrection == 0 && t.lastBlock < t.counters.nextBlock {
		return nil, nil
	}
	if repair {
		s.writeMu.Lock()
		defer s.writeMu.Unlock()
		err = s.transact(func(tx *Tx) error {
			for _, correction := range corrections {
				tx.account(correction.id, correction.usage)
				tx.segment(correction.id).salt = correction.salt
			}
			tx.counters.total = tx.counters.total.plus(totalCorrection)
			tx.counters.parity += parityCorrection
			tx.counters.nextBlock = max(tx.counters.nextBlock, t.lastBlock+1)
			return nil
		})
	}
	return []Finding{{Problem: "the space in the segments is miscounted", Repaired: repair && err == nil && !s.readOnly}}, err
}
