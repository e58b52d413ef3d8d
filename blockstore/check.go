package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// Finding is something wrong with a store.
type Finding struct {
	Problem  string
	Repaired bool
}

// CheckFiles reads all of the journal and the index, and with repair heals
// either from the other. Its findings include those of Open, once.
func (s *Store) CheckFiles(repair bool) ([]Finding, error) {
	s.collectMu.Lock()
	found := slices.DeleteFunc(s.found, func(f Finding) bool { return f.Repaired && !repair })
	s.found = nil
	s.collectMu.Unlock()
	for _, f := range s.checkFormat(repair) {
		if !slices.Contains(found, f) {
			found = append(found, f)
		}
	}
	for _, part := range []struct{ verify, heal func() error }{
		{s.verifyIndex, s.rebuildIndex},
		{s.verifyJournal, s.checkpoint},
	} {
		damage := part.verify()
		if damage == nil {
			continue
		} else if !errors.Is(damage, ErrDamaged) {
			return found, damage
		}
		if repair {
			if err := part.heal(); err != nil {
				return append(found, Finding{Problem: damage.Error()}), err
			}
		}
		found = append(found, Finding{Problem: damage.Error(), Repaired: repair})
	}
	miscounted, err := s.checkSegmentUsage(repair)
	return append(found, miscounted...), err
}

func (s *Store) verifyIndex() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	view := s.index.View()
	defer s.release(&view)
	return view.Verify()
}

func (s *Store) verifyJournal() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.syncMu.Lock()
	durable := s.durableSeq
	s.syncMu.Unlock()
	return s.journal.Verify(durable)
}

// checkSegmentUsage compares each segment's counts with the blocks that lie in it.
func (s *Store) checkSegmentUsage(repair bool) ([]Finding, error) {
	s.collectMu.Lock()
	defer s.collectMu.Unlock()
	view := s.index.View()
	defer s.release(&view)
	recorded, err := readAllUsage(&view)
	counters, countersErr := readCounters(&view)
	if err := errors.Join(err, countersErr); err != nil {
		return nil, err
	}
	actual, lastBlock := map[segment.ID]usage{}, BlockID(0)
	c := rangeFrom(&view, blockSpace, 0)
	for c.Next() {
		lastBlock = BlockID(keyNumber(c.Key()))
		if r, err := parseBlockRecord(c.Value()); err == nil {
			u := actual[r.place.Segment]
			actual[r.place.Segment] = usage{max(u.written, uint64(r.place.Offset)+uint64(r.size)), u.live + uint64(r.size)}
		}
	}
	if c.Err() != nil {
		return nil, c.Err()
	}
	corrections, totalCorrection := actual, counters.total.negated()
	for _, seg := range recorded {
		u := actual[seg.id]
		u.written = max(u.written, seg.written)
		if corrections[seg.id] = u.plus(seg.negated()); u == seg.usage {
			delete(corrections, seg.id)
		}
		totalCorrection = totalCorrection.plus(seg.usage)
	}
	if len(corrections) == 0 && totalCorrection == (usage{}) && lastBlock < counters.nextBlock {
		return nil, nil
	}
	if repair {
		err = s.Update(func(tx *Tx) error {
			for id, correction := range corrections {
				tx.account(id, correction)
			}
			tx.counters.total = tx.counters.total.plus(totalCorrection)
			tx.counters.nextBlock = max(tx.counters.nextBlock, lastBlock+1)
			return nil
		})
	}
	return []Finding{{Problem: "the space in the segments is miscounted", Repaired: repair && err == nil}}, err
}

// BlockCheck says how to check the blocks of a view.
type BlockCheck struct {
	// References calls count once for each reference that the caller's keys
	// hold in the view. It runs several times on a large store.
	References func(count func(BlockID)) error
	// Damaged gets each block that has references and cannot be read.
	Damaged func(BlockID)
	// Progress, if set, gets the stored bytes that have been read.
	Progress func(done, total int64)
	// Repair corrects the counts of references.
	Repair bool
}

// idsPerPass bounds the memory for counting references.
const idsPerPass = 8 << 20

// CheckBlocks decodes every block, compares it with its hash, and counts its references.
func (v *View) CheckBlocks(ctx context.Context, check BlockCheck) ([]Finding, error) {
	counters, err := readCounters(v.index)
	if err != nil {
		return nil, err
	}
	pass := blockPass{View: v, BlockCheck: check, total: int64(counters.total.live)}
	for first := BlockID(0); first != math.MaxUint64; {
		if first, err = pass.run(ctx, first); err != nil {
			return nil, err
		}
	}
	if pass.miscounted == 0 {
		return nil, nil
	}
	problem := fmt.Sprintf("%d blocks have a wrong count of references", pass.miscounted)
	return []Finding{{Problem: problem, Repaired: check.Repair}}, nil
}

type blockPass struct {
	*View
	BlockCheck
	done, total int64
	miscounted  int
	plain       [codec.BlockSize]byte
}

// run checks idsPerPass ids from first on, and returns the next id in use.
func (p *blockPass) run(ctx context.Context, first BlockID) (next BlockID, err error) {
	var counts []uint32
	next = math.MaxUint64
	err = p.References(func(id BlockID) {
		if id < first {
			return
		} else if id-first >= idsPerPass {
			next = min(next, id)
			return
		}
		counts = append(counts, make([]uint32, max(int(id-first)+1-len(counts), 0))...)
		counts[id-first]++
	})
	if err != nil {
		return 0, err
	}
	c := rangeFrom(p.index, blockSpace, uint64(first))
	for c.Next() {
		id := BlockID(keyNumber(c.Key()))
		if id-first >= idsPerPass {
			next = min(next, id)
			break
		}
		var references uint32
		if int(id-first) < len(counts) {
			references, counts[id-first] = counts[id-first], 0
		}
		if err := errors.Join(ctx.Err(), p.checkBlock(id, references)); err != nil {
			return 0, err
		}
	}
	for i, references := range counts {
		if references > 0 && c.Err() == nil {
			p.Damaged(first + BlockID(i))
		}
	}
	return next, c.Err()
}

func (p *blockPass) checkBlock(id BlockID, references uint32) error {
	r, err := p.blockRecord(id)
	if err != nil {
		return err
	}
	n, err := p.ReadBlock(p.plain[:], Ref{ID: id})
	if errors.Is(err, ErrDamaged) || err == nil && blake3.Sum256(p.plain[:n]) != r.hash {
		p.Damaged(id)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if p.done += int64(r.size); p.Progress != nil {
		p.Progress(p.done, p.total)
	}
	var shares uint64
	if err := readNumbers(p.index, sharesKey(id), &shares); err != nil {
		return err
	}
	missing := int64(references) - int64(shares) - 1
	if missing == 0 {
		return nil
	}
	if p.miscounted++; !p.Repair {
		return nil
	}
	return p.store.Update(func(tx *Tx) error { return tx.addShares(id, missing) })
}
