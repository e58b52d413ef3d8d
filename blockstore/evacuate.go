package blockstore

import "github.com/rdcfs/rdcfs/blockstore/internal/segment"

const moveBatchSize = 512 << 10

// evacuate moves a segment's intact, live blocks to the newest segment.
func (s *Store) evacuate(id segment.ID) error {
	info, err := s.segmentInfo(id)
	if err != nil || info.live == 0 {
		return err
	}
	in, err := s.inspect(info, nil)
	if err != nil || in.missing && !in.intact {
		return err
	}
	var blocks []BlockID
	guard, buffer := s.secrets.Guard(info.salt), new(segment.Buffer)
	if in.intact {
		guard.Scan(in.image[:info.length()], segment.Start(info.salt), func(r segment.Record, _, _ int) {
			blocks = append(blocks, BlockID(r.ID()))
		})
	} else {
		blocks, err = s.searchIndexFor(id)
	}
	for err == nil && len(blocks) > 0 {
		err = s.Update(func(tx *Tx) error {
			for n := 0; n < 1024 && len(blocks) > 0 && len(tx.records) < moveBatchSize; n, blocks = n+1, blocks[1:] {
				r, exists, err := readBlockRecord(tx.View.index, blocks[0])
				if exists && r.place.Segment == id {
					if record := in.record(guard, buffer, blocks[0], &r); record != nil {
						err = tx.move(blocks[0], &r, record)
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
func (s *Store) searchIndexFor(id segment.ID) (blocks []BlockID, err error) {
	view := s.index.View()
	defer s.release(&view)
	c := rangeFrom(&view, blockSpace, 0)
	for c.Next() {
		if r, err := parseBlockRecord(c.Value()); err == nil && r.place.Segment == id {
			blocks = append(blocks, BlockID(keyNumber(c.Key())))
		}
	}
	return blocks, c.Err()
}
