package blockstore

import (
	"cmp"

	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const moveBatchSize = 512 << 10

// evacuate moves a segment's intact, live blocks to the newest segment.
func (s *Store) evacuate(id segment.ID) error {
	info, err := s.segmentInfo(id)
	if err != nil || info.live == 0 {
		return err
	}
	in, err := s.inspect(s.life, info, nil)
	if err != nil {
		return err
	}
	return s.eachLiveRecord(nil, in, s, func(tx *Tx, block BlockID, r blockRecord, record segment.Record) error {
		return tx.move(block, &r, record)
	})
}

// eachLiveRecord visits the intact records of the blocks that lie in a segment,
// in transactions of a store. It asks a view where they lie, or with nil, each transaction.
func (s *Store) eachLiveRecord(view *index.View, in *inspection, to *Store, visit func(*Tx, BlockID, blockRecord, segment.Record) error) (err error) {
	var blocks []BlockID
	guard, buffer := s.secrets.Guard(in.salt), new(segment.Buffer)
	if in.intact {
		seen := map[uint64]bool{}
		guard.Scan(in.image[:in.length()], segment.Start(in.salt), func(r segment.Record, _, _ int) {
			if !seen[r.ID()] {
				blocks, seen[r.ID()] = append(blocks, BlockID(r.ID())), true
			}
		})
	} else if !in.missing || in.salvaged {
		blocks, err = s.searchIndexFor(view, in.id)
	}
	for err == nil && len(blocks) > 0 {
		err = to.Update(func(tx *Tx) error {
			for n := 0; n < 1024 && len(blocks) > 0 && len(tx.records) < moveBatchSize; n, blocks = n+1, blocks[1:] {
				r, exists, err := readBlockRecord(cmp.Or(view, tx.View.index), blocks[0])
				if exists && r.place.Segment == in.id {
					if record := in.record(guard, buffer, blocks[0], &r); record != nil {
						err = visit(tx, blocks[0], r, record)
					}
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return err
}

// searchIndexFor returns the blocks of a segment that cannot be read in sequence.
func (s *Store) searchIndexFor(view *index.View, id segment.ID) (blocks []BlockID, err error) {
	if view == nil {
		view = new(s.index.View())
		defer s.release(view)
	}
	c := rangeFrom(view, blockSpace, 0)
	for c.Next() {
		if r, err := parseBlockRecord(c.Value()); err == nil && r.place.Segment == id {
			blocks = append(blocks, BlockID(keyNumber(c.Key())))
		}
	}
	return blocks, c.Err()
}
