package blockstore

import (
	"slices"

	"lukechampine.com/blake3"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// stock compares the directory of segments with the index.
type stock struct {
	segment.Listing
	listed   []segmentInfo
	missing  []segment.ID // listed, with blocks in use
	unlisted []segment.ID
	// incomplete says that segments were missing, even if their blocks have turned up.
	incomplete bool
}

func (st *stock) isListed(id segment.ID) bool {
	_, listed := slices.BinarySearchFunc(st.listed, id, compareSegment)
	return listed
}

func contains(sorted []segment.ID, id segment.ID) bool {
	_, found := slices.BinarySearch(sorted, id)
	return found
}

func (s *Store) countStock() (st stock, err error) {
	if st.Listing, err = segment.List(s.segmentDir()); err != nil {
		return st, err
	}
	// Only those with a file are kept, since a remote may hold millions more.
	st.listed, err = s.listSegments(0, func(info segmentInfo) bool {
		if info.live > 0 && !contains(st.Segments, info.id) && (!s.isPartial() || !s.link.mayHave(info.id)) {
			st.missing = append(st.missing, info.id)
		}
		return contains(st.Segments, info.id) || contains(st.Sidecars, info.id)
	})
	st.unlisted = slices.DeleteFunc(slices.Clone(st.Segments), st.isListed)
	return st, err
}

// takeStock first looks for the blocks of any segment that is missing. In a copy
// of a store that was at work, compaction may have moved them after the journal
// was copied: to segments, or to ends of segments, that the journal knows nothing of.
func (s *Store) takeStock() (stock, error) {
	st, err := s.countStock()
	if err != nil || len(st.missing) == 0 {
		return st, err
	}
	for _, id := range st.Segments {
		if err := s.adoptFrom(id, st.missing); err != nil {
			return st, err
		}
	}
	// The caller may put the segments that were copied from aside.
	if err := s.settle(); err != nil && !disk.IsFull(err) {
		return st, err
	}
	st, err = s.countStock()
	st.incomplete = true
	return st, err
}

// adoptFrom points the blocks of missing segments at their copies in the part of
// a segment that is not listed, where id and hash are the same.
func (s *Store) adoptFrom(id segment.ID, missing []segment.ID) error {
	info, err := s.segmentInfo(id)
	if err != nil {
		return err
	}
	size, _, err := s.segmentDir().Size(id.String())
	if err != nil || size <= int64(info.length()) || size > parity.MaxLength {
		return err
	}
	if info.usage == (usage{}) {
		if info.salt, err = s.saltOnDisk(id); err != nil {
			return err
		}
	}
	whole := info
	whole.written = uint64(int(size) - segment.Start(info.salt))
	seen, err := s.inspect(s.life, whole, nil)
	if err != nil {
		return err
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	// One that was dropped earlier is not in the remotes, though its number says so. Its blocks go to a new one if they can.
	wasDropped := info.written == 0 && id < s.counters.nextSegment
	if wasDropped && !s.readOnly {
		s.writer.Seal()
		err := s.transact(func(tx *Tx) error {
			_, err := tx.eachCopy(info, seen.image, missing, func(c foundCopy) error { return tx.move(c.block, &c.old, c.record) })
			return err
		})
		if !disk.IsFull(err) {
			return err
		}
	}
	return s.transact(func(tx *Tx) error { return tx.adoptInPlace(info, seen.image, missing, wasDropped) })
}

// foundCopy is a record that has the id and the hash of a block whose segment is missing.
type foundCopy struct {
	block        BlockID
	old          blockRecord
	record       segment.Record
	offset, size int
}

// eachCopy visits those in the part of a segment that is not listed. It returns where the records end, or 0 if it has found none.
func (tx *Tx) eachCopy(info segmentInfo, image []byte, missing []segment.ID, visit func(foundCopy) error) (end int, err error) {
	var plain [codec.BlockSize]byte
	found := 0
	end = tx.store.secrets.Guard(info.salt).Scan(image, info.length(), func(record segment.Record, offset, size int) {
		c := foundCopy{block: BlockID(record.ID()), record: record, offset: offset, size: size}
		var exists bool
		if err == nil {
			c.old, exists, err = readBlockRecord(tx.View.index, c.block)
		}
		if !exists || !contains(missing, c.old.place.Segment) {
			return
		}
		if n, decodeErr := record.Decode(plain[:], len(plain)); decodeErr == nil && blake3.Sum256(plain[:n]) == c.old.hash {
			found, err = found+1, visit(c)
		}
	})
	if err != nil || found == 0 {
		return 0, err
	}
	tx.store.log.Warn("found blocks of a missing segment", "in", info.id.String(), "blocks", found)
	return end, nil
}

func (tx *Tx) adoptInPlace(info segmentInfo, image []byte, missing []segment.ID, wasDropped bool) error {
	end, err := tx.eachCopy(info, image, missing, func(c foundCopy) error {
		r := c.old
		tx.account(r.place.Segment, usage{live: uint64(r.size)}.negated())
		r.place, r.size, r.used = segment.Place{Segment: info.id, Offset: uint32(c.offset)}, uint16(c.size), c.record.Codec()
		tx.account(info.id, usage{live: uint64(c.size)})
		tx.index.Set(blockKey(c.block), r.encode())
		return nil
	})
	if err != nil || end == 0 {
		return err
	}
	tx.account(info.id, usage{written: uint64(end - info.length())})
	tx.segment(info.id).salt, tx.segment(info.id).wantsParity = info.salt, !tx.store.Settings().NoParity
	if wasDropped {
		return tx.forgetCuts()
	}
	return nil
}

// clearSegmentDir deletes what a crash has left there, and nothing else.
func (s *Store) clearSegmentDir() error {
	st, err := s.takeStock()
	if err != nil {
		return err
	}
	for _, info := range st.listed {
		if info.covered > 0 && contains(st.Segments, info.id) && !contains(st.Sidecars, info.id) {
			s.mender.noteBadSidecar(info.id)
		}
	}
	if st.incomplete {
		return nil
	}
	// A segment gets its sidecar only after the journal has named it. So these
	// are no leftovers: the journal is an older one than they belong to.
	later := slices.DeleteFunc(slices.Clone(st.unlisted), func(id segment.ID) bool {
		return id < s.counters.nextSegment || !contains(st.Sidecars, id)
	})
	if len(later) > 0 {
		aside, err := s.makeAside()
		if err == nil {
			err = s.moveAside(aside, later)
		}
		if err != nil {
			return err
		}
		s.log.Warn("some segments are newer than the journal, and have been put aside", "in", s.nameOf(aside))
	}
	for _, id := range slices.Concat(st.unlisted, slices.DeleteFunc(st.Sidecars, st.isListed)) {
		if err := s.segments.Remove(id); err != nil {
			return err
		}
	}
	for _, name := range st.Unfinished {
		if err := s.segmentDir().Remove(name); err != nil {
			return err
		}
	}
	return nil
}
