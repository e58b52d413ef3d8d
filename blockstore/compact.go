package blockstore

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	moveBatchSize = 512 << 10
	smallSegment  = segment.TargetSize / 16
)

// compaction says which segments are worth rewriting.
type compaction struct {
	minGarbagePercent uint64
	maxSmallSegments  int
	countCrashTails   bool // bytes that were written but never committed
	progress          func(done, total int64)
}

var (
	// lazily keeps segments at least 60% full.
	lazily     = compaction{minGarbagePercent: 40, maxSmallSegments: 32}
	thoroughly = compaction{minGarbagePercent: 2, maxSmallSegments: 2, countCrashTails: true}
)

// Past the first amount of new garbage, compaction starts at once. Past the
// second, and more than a lazy compaction leaves, new blocks wait for it.
const garbageThreshold, garbageLimit = 2 * segment.TargetSize, 6 * segment.TargetSize

func (s *Store) noteGarbage(total usage) {
	s.freed.Store(true)
	leftover := s.leftover.Load()
	if total.garbage() > leftover+garbageThreshold {
		signal(s.maintainNow)
	}
	if total.garbage() > max(leftover, total.live*2/3)+garbageLimit {
		s.wasteful.Store(true)
	}
}

func (s *Store) awaitCompaction() {
	if s.wasteful.Load() {
		s.warn("compaction failed", s.compact(context.Background(), lazily))
	}
}

func (s *Store) noteCompacted() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.leftover.Store(s.counters.total.garbage())
	s.wasteful.Store(false)
}

func (s *Store) sealSegment() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.writer.Seal()
}

func (s *Store) listSegments() ([]segmentUsage, error) {
	view := s.index.View()
	defer s.release(&view)
	return readAllUsage(&view)
}

// victims returns the sealed segments to rewrite, the cheapest first.
func (s *Store) victims(policy compaction) ([]segmentUsage, error) {
	s.writeMu.Lock()
	unsealed := s.writer.End().Segment
	s.writeMu.Unlock()
	all, err := s.listSegments()
	if err != nil || s.repairing.Load() {
		return nil, err
	}
	var victims, small []segmentUsage
	for _, seg := range all {
		if live, stuck := s.stuck[seg.id]; seg.id >= unsealed || stuck && live == seg.live {
			continue
		}
		size := seg.written
		if policy.countCrashTails {
			if info, err := os.Stat(s.segmentDir().Join(seg.id.String())); err == nil {
				size = max(size, uint64(info.Size()))
			}
		}
		if (size-seg.live)*100 > size*policy.minGarbagePercent {
			victims = append(victims, seg)
		} else if size < smallSegment {
			small = append(small, seg)
		}
	}
	if len(small) > policy.maxSmallSegments {
		victims = append(victims, small...)
	}
	slices.SortStableFunc(victims, func(a, b segmentUsage) int { return cmp.Compare(a.live, b.live) })
	return victims, nil
}

// compact moves the live blocks out of wasteful segments and deletes those.
func (s *Store) compact(ctx context.Context, policy compaction) error {
	s.collectMu.Lock()
	defer s.collectMu.Unlock()
	defer s.space.fillReserve()
	defer s.noteCompacted()
	victims, err := s.victims(policy)
	if err := errors.Join(err, s.removeUnlisted()); err != nil {
		return err
	}
	var done, total int64
	for _, victim := range victims {
		total += int64(victim.written)
	}
	for len(victims) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		// Space comes back in steps, since a full disk has room for only one.
		var emptied []segment.ID
		for moved := uint64(0); len(victims) > 0 && len(emptied) < 1024; victims = victims[1:] {
			victim := victims[0]
			if len(emptied) > 0 && (moved+victim.live > segment.TargetSize/2 || moved == 0 && victim.live > 0) {
				break
			}
			if err := s.evacuate(victim.id); err != nil {
				return err
			}
			emptied, moved, done = append(emptied, victim.id), moved+victim.live, done+int64(victim.written)
		}
		if err := s.dropSegments(emptied); err != nil {
			return err
		}
		if policy.progress != nil {
			policy.progress(done, total)
		}
	}
	return nil
}

// dropSegments deletes those of the segments that are empty, once the moves
// and releases that emptied them are durable.
func (s *Store) dropSegments(ids []segment.ID) error {
	var empty []segment.ID
	err := s.Update(func(tx *Tx) error {
		for _, id := range ids {
			u, err := readUsage(tx.View.index, id)
			if err != nil {
				return err
			}
			if u.live > 0 {
				s.stuck[id] = u.live // its damaged blocks stay where they are
				continue
			}
			delete(s.stuck, id)
			tx.account(id, u.negated())
			empty = append(empty, id)
		}
		return nil
	})
	if err != nil {
		return err
	}
	s.unlisted = append(s.unlisted, empty...)
	return s.removeUnlisted()
}

func (s *Store) removeUnlisted() error {
	if len(s.unlisted) == 0 {
		return nil
	}
	if err := s.Sync(); err != nil {
		return err
	}
	for ; len(s.unlisted) > 0; s.unlisted = s.unlisted[1:] {
		if err := s.segments.Remove(s.unlisted[0]); err != nil {
			return err
		}
	}
	return nil
}

type foundRecord struct {
	place  segment.Place
	record segment.Record
}

// evacuate moves a segment's intact, live blocks to the newest segment.
func (s *Store) evacuate(id segment.ID) error {
	view := s.index.View()
	u, err := readUsage(&view, id)
	s.release(&view)
	if err != nil || u.live == 0 {
		return err
	}
	found, err := s.scanSegment(id, u.written)
	if errors.Is(err, ErrDamaged) {
		found, err = s.searchIndexFor(id)
	}
	for err == nil && len(found) > 0 {
		err = s.Update(func(tx *Tx) error {
			for n := 0; n < 1024 && len(found) > 0 && len(tx.records) < moveBatchSize; n, found = n+1, found[1:] {
				block := BlockID(found[0].record.ID())
				r, exists, err := readBlockRecord(tx.View.index, block)
				if err != nil {
					return err
				}
				if exists && r.place == found[0].place {
					tx.move(block, &r, found[0].record)
				}
			}
			return nil
		})
	}
	return err
}

// scanSegment returns all the records of an intact segment.
func (s *Store) scanSegment(id segment.ID, size uint64) ([]foundRecord, error) {
	if size > 16*segment.TargetSize {
		return nil, errMalformed
	}
	data := make([]byte, size)
	if err := s.segments.Read(data, segment.Place{Segment: id}); err != nil {
		return nil, err
	}
	var found []foundRecord
	for offset := 0; offset < len(data); {
		record := segment.First(data[offset:])
		if record == nil {
			return nil, errMalformed
		}
		if err := record.Verify(s.seed, record.ID()); err != nil {
			return nil, err
		}
		found = append(found, foundRecord{segment.Place{Segment: id, Offset: uint32(offset)}, record})
		offset += len(record)
	}
	return found, nil
}

// searchIndexFor returns the intact records of a segment that cannot be read in sequence.
func (s *Store) searchIndexFor(id segment.ID) ([]foundRecord, error) {
	view := s.index.View()
	defer s.release(&view)
	var found []foundRecord
	c := rangeFrom(&view, blockSpace, 0)
	for c.Next() {
		r, err := parseBlockRecord(c.Value())
		if err != nil || r.place.Segment != id {
			continue
		}
		record := make(segment.Record, r.size)
		if s.segments.Read(record, r.place) == nil && record.Verify(s.seed, keyNumber(c.Key())) == nil {
			found = append(found, foundRecord{r.place, record})
		}
	}
	return found, c.Err()
}
