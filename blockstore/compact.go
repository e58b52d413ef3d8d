package blockstore

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const smallSegment = segment.TargetSize / 4

// compaction says which segments are worth rewriting.
type compaction struct {
	minGarbagePercent uint64
	maxSmallSegments  int
	thorough          bool // count what was written but never committed, and try damaged segments again
	progress          func(done, total int64)
	enough            func() bool
}

var (
	// lazily keeps segments at least 60% full.
	lazily     = compaction{minGarbagePercent: 40, maxSmallSegments: 32}
	thoroughly = compaction{minGarbagePercent: 2, maxSmallSegments: 2, thorough: true}
)

const (
	// Past the first amount of new garbage, compaction starts at once. Past the
	// second, and more than a lazy compaction leaves, writers take part in it.
	garbageThreshold, garbageLimit = 2 * segment.TargetSize, 6 * segment.TargetSize
	// They then wait for one step for each so many bytes, which is less than a step frees.
	bytesPerStep = segment.TargetSize / 4
)

// collector moves the live blocks out of wasteful segments and deletes those,
// in steps of about one segment. Nobody waits for more than a step of another's.
type collector struct {
	store *Store

	mu       sync.Mutex            // takes a step
	stuck    map[segment.ID]uint64 // the live bytes that could not be moved
	unlisted []segment.ID          // to be deleted after the next sync
	planned  []segmentInfo         // for the writers' steps

	pinsMu  sync.Mutex
	pins    []segment.ID // the files from each of these on stay, though they are unlisted
	pressed int          // unless room is needed

	steps    atomic.Uint64
	freed    atomic.Bool   // there is new garbage
	wasteful atomic.Bool   // writers must take part
	debt     atomic.Int64  // what they have written since their last step
	leftover atomic.Uint64 // the garbage that the last compaction left
}

func (c *collector) noteGarbage(total usage) {
	c.freed.Store(true)
	if total.garbage() > c.leftover.Load()+garbageThreshold {
		signal(c.store.maintainNow)
	}
	c.judge(total)
}

func (c *collector) judge(total usage) {
	c.wasteful.Store(total.garbage() > max(c.leftover.Load(), total.live*2/3)+garbageLimit)
}

// pace keeps a writer of size bytes from outrunning compaction.
func (c *collector) pace(size int) {
	if !c.wasteful.Load() || c.debt.Add(int64(size)) < bytesPerStep {
		return
	}
	before := c.steps.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.debt.Store(0)
	if c.steps.Load() != before {
		return
	}
	var err error
	if len(c.planned) == 0 {
		c.planned, err = c.victims(lazily)
	}
	if err == nil && len(c.planned) > 0 {
		c.planned, err = c.step(c.planned)
	}
	if len(c.planned) == 0 || err != nil {
		c.noteCompacted()
	}
	c.store.warn("compaction failed", err)
}

func (c *collector) noteCompacted() {
	total := c.store.totalUsage()
	c.leftover.Store(total.garbage())
	c.judge(total)
}

func (s *Store) totalUsage() usage {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return s.counters.total
}

func (s *Store) sealSegment() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.writer.Seal()
}

// unsealed returns the lowest segment that may still grow.
func (s *Store) unsealed() segment.ID {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return s.writer.Unsealed()
}

// victims returns the sealed segments to rewrite, the cheapest first. It needs mu.
func (c *collector) victims(policy compaction) ([]segmentInfo, error) {
	s := c.store
	if s.repairing.Load() {
		return nil, nil
	}
	var small []segmentInfo
	unsealed := s.unsealed()
	victims, err := s.listSegments(0, func(seg segmentInfo) bool {
		if live, stuck := c.stuck[seg.id]; seg.id >= unsealed || stuck && live == seg.live && !policy.thorough {
			return false
		}
		size, minGarbage := seg.written, policy.minGarbagePercent
		// Small ones are fetched all the same while the remote answers, or they would stay small for good.
		merged := size < smallSegment && s.link.hasJustPushed()
		if seg.live > 0 && (seg.garbage()*100 > size*minGarbage || size < smallSegment) && !merged && s.isAway(seg.id) {
			// It would have to be fetched and sent again.
			return policy.thorough && seg.garbage() > size/2
		} else if policy.thorough {
			onDisk, _, _ := s.segmentDir().Size(seg.id.String()) // without it, the index's word does
			size = uint64(max(int64(size), onDisk-int64(segment.Start(seg.salt))))
		}
		wasteful := (size-seg.live)*100 > size*minGarbage
		if !wasteful && size < smallSegment {
			small = append(small, seg)
		}
		return wasteful
	})
	if len(small) > policy.maxSmallSegments {
		victims = append(victims, small...)
	}
	slices.SortStableFunc(victims, func(a, b segmentInfo) int { return cmp.Compare(a.live, b.live) })
	return victims, err
}

// compactLazily does nothing unless there is new garbage.
func (c *collector) compactLazily(ctx context.Context) error {
	if !c.freed.Swap(false) {
		return nil
	}
	err := c.compact(ctx, lazily)
	if err != nil {
		c.freed.Store(true)
	}
	return err
}

func (c *collector) compact(ctx context.Context, policy compaction) error {
	defer c.store.space.fillReserve()
	defer c.noteCompacted()
	c.mu.Lock()
	victims, err := c.victims(policy)
	if err == nil {
		err = c.removeUnlisted()
	}
	c.mu.Unlock()
	total := sizeOf(victims)
	for len(victims) > 0 && err == nil {
		if err := ctx.Err(); err != nil || policy.enough != nil && policy.enough() {
			return err
		}
		c.mu.Lock()
		victims, err = c.step(victims)
		c.mu.Unlock()
		if policy.progress != nil {
			policy.progress(total-sizeOf(victims), total)
		}
	}
	return err
}

func sizeOf(segments []segmentInfo) (size int64) {
	for _, seg := range segments {
		size += int64(seg.written)
	}
	return size
}

// step empties and deletes the first victims, and returns the rest. A full disk
// has room for only one step, and gets it back before the next. It needs mu.
func (c *collector) step(victims []segmentInfo) (rest []segmentInfo, err error) {
	defer c.steps.Add(1)
	var emptied []segment.ID
	for moved := uint64(0); len(victims) > 0 && len(emptied) < 256; victims = victims[1:] {
		victim := victims[0]
		if len(emptied) > 0 && (moved+victim.live > segment.TargetSize/2 || moved == 0 && victim.live > 0) {
			break
		}
		if err := c.store.evacuate(victim.id); err != nil {
			return nil, err
		}
		emptied, moved = append(emptied, victim.id), moved+victim.live
	}
	err = c.drop(emptied)
	c.judge(c.store.totalUsage())
	return victims, err
}

// rescue moves what is intact out of a segment that is damaged beyond healing,
// to one that parity protects.
func (c *collector) rescue(damaged *inspection) error {
	if damaged.missing {
		return nil
	}
	if damaged.id >= c.store.unsealed() {
		c.store.sealSegment()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.step([]segmentInfo{damaged.segmentInfo})
	return err
}

// drop deletes those of the segments that are empty, once the moves and releases
// that emptied them are durable.
func (c *collector) drop(ids []segment.ID) error {
	var empty []segment.ID
	err := c.store.Update(func(tx *Tx) error {
		for _, id := range ids {
			info, err := readSegmentInfo(tx.View.index, id)
			if err != nil {
				return err
			}
			if c.stuck == nil {
				c.stuck = map[segment.ID]uint64{}
			}
			// Its damaged blocks stay where they are.
			if c.stuck[id] = info.live; info.live > 0 {
				continue
			}
			if delete(c.stuck, id); info.written > 0 {
				tx.account(id, info.negated())
				empty = append(empty, id)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	c.unlisted = append(c.unlisted, empty...)
	return c.removeUnlisted()
}

func (c *collector) removeUnlisted() (err error) {
	if len(c.unlisted) == 0 {
		return nil
	}
	if err := c.store.settle(); err != nil {
		return err
	}
	c.pinsMu.Lock()
	defer c.pinsMu.Unlock()
	c.unlisted = slices.DeleteFunc(c.unlisted, func(id segment.ID) bool {
		if err != nil || c.pressed == 0 && len(c.pins) > 0 && id >= slices.Min(c.pins) {
			return false
		}
		err = c.store.segments.Remove(id)
		return err == nil
	})
	return err
}

// pin keeps the files of the segments from one on, for a reader of a view that it takes next.
func (c *collector) pin(from segment.ID) (unpin func()) {
	c.pinsMu.Lock()
	defer c.pinsMu.Unlock()
	c.pins = append(c.pins, from)
	return func() {
		c.pinsMu.Lock()
		defer c.pinsMu.Unlock()
		at := slices.Index(c.pins, from)
		c.pins = slices.Delete(c.pins, at, at+1)
		c.freed.Store(true)
		signal(c.store.maintainNow)
	}
}

// press has pins give way, since deleting must always make room.
func (c *collector) press() (ease func()) {
	add := func(n int) {
		c.pinsMu.Lock()
		defer c.pinsMu.Unlock()
		c.pressed += n
	}
	add(1)
	return func() { add(-1) }
}
