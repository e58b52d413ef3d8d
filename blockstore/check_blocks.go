package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"

	"lukechampine.com/blake3"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// BlockCheck says how to check the blocks of a view.
type BlockCheck struct {
	// References calls count once for each reference that the caller's keys
	// hold in the view. It runs several times on a large store.
	References func(count func(BlockID)) error
	// Damaged gets each block that has references and cannot be read.
	Damaged func(BlockID)
	// Progress, if set, gets the stored bytes that have been read.
	Progress func(done, total int64)
	// Repair heals the segments and their parity, and corrects the counts of references.
	Repair bool
}

// idsPerPass bounds the memory for counting references.
const idsPerPass = 8 << 20

// CheckBlocks decodes every block, compares it with its hash, and counts its
// references. It reads their segments and those' parity from the disk.
func (v *View) CheckBlocks(ctx context.Context, check BlockCheck) ([]Finding, error) {
	counters, err := readCounters(v.index)
	if err != nil {
		return nil, err
	}
	v.store.mender.forget(nil)
	pass := blockPass{View: v, BlockCheck: check, total: int64(counters.total.live), verdicts: map[segment.ID]verdict{}}
	for first := BlockID(0); first != math.MaxUint64; {
		if first, err = pass.run(ctx, first); err != nil {
			return pass.found, v.store.named(err)
		}
	}
	if pass.miscounted > 0 {
		pass.report(check.Repair, "%d blocks have a wrong count of references", pass.miscounted)
	}
	return pass.found, nil
}

// verdict is what is known of all the blocks in a segment.
type verdict uint8

const (
	unseen verdict = iota
	toBeRead
	verified
	lost
)

type blockPass struct {
	*View
	BlockCheck
	done, total int64
	miscounted  int
	found       []Finding
	verdicts    map[segment.ID]verdict
	image       []byte
	record      segment.Buffer
	plain       [codec.BlockSize]byte
}

func (p *blockPass) report(repaired bool, format string, args ...any) {
	p.found = append(p.found, Finding{Problem: fmt.Sprintf(format, args...), Repaired: repaired})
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
		if err := ctx.Err(); err != nil {
			return 0, err
		} else if err := p.checkBlock(ctx, id, references); err != nil {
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

func (p *blockPass) isDropped(id segment.ID) bool {
	now, err := p.store.segmentInfo(id)
	return err == nil && now.live == 0
}

func (p *blockPass) hashes(record segment.Record, r *blockRecord) bool {
	n, err := record.Decode(p.plain[:], codec.BlockSize)
	return err == nil && blake3.Sum256(p.plain[:n]) == r.hash
}

func (p *blockPass) checkBlock(ctx context.Context, id BlockID, references uint32) error {
	r, err := p.blockRecord(id)
	if err != nil {
		return err
	}
	// Blocks mostly lie in the order of their ids, so this leaves the next ones in the cache.
	if p.verdicts[r.place.Segment] == unseen {
		p.verdicts[r.place.Segment] = toBeRead
		if err := p.checkSegment(ctx, r.place.Segment); err != nil {
			return err
		}
	}
	if verdict := p.verdicts[r.place.Segment]; verdict != verified {
		record, err := segment.Record(nil), error(segment.Missing(r.place.Segment))
		// One that has been moved or freed since is not lost with its segment.
		if verdict != lost || p.isDropped(r.place.Segment) {
			record, err = p.readRecord(&p.record, id, &r, lookOnly)
		}
		if errors.Is(err, ErrDamaged) || err == nil && !p.hashes(record, &r) {
			p.Damaged(id)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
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
