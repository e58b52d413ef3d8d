package blockstore

import (
	"errors"
	"io/fs"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// BlockInfo describes a stored block.
type BlockInfo struct {
	Setting   codec.Codec // the codec that was asked for
	Codec     codec.Codec // the codec that decodes it
	PlainSize int
	Size      int // what it takes in the store
}

// BlockInfo describes a block without reading it. For a block that the store
// does not have, the error is both ErrDamaged and fs.ErrNotExist.
func (v *View) BlockInfo(id BlockID) (BlockInfo, error) {
	r, err := v.blockRecord(id)
	return BlockInfo{Setting: r.setting, Codec: r.used, PlainSize: int(r.plainSize), Size: int(r.size)}, err
}

func (v *View) blockRecord(id BlockID) (blockRecord, error) {
	r, exists, err := readBlockRecord(v.index, id)
	if err == nil && !exists {
		err = errNoBlock(id)
	}
	return r, err
}

// ReadBlock checks a block, decodes it into dst and returns its length. dst
// needs room for codec.BlockSize bytes, and all of it may be overwritten.
//
// If the block lost its last reference after the view was taken, the error may
// be fs.ErrNotExist.
func (v *View) ReadBlock(dst []byte, ref Ref) (int, error) {
	buffer := recordBuffers.Get().(*[segment.MaxRecord]byte)
	defer recordBuffers.Put(buffer)
	return v.decode(dst, ref.ID, v.store.fetchNeighbours(buffer[:], []Extent{{Block: ref}}), codec.BlockSize)
}

// decode decodes at least the first want bytes of a block, or all that it has.
// It looks the block up unless hinted is its intact record.
func (v *View) decode(dst []byte, id BlockID, hinted segment.Record, want int) (int, error) {
	record := hinted
	if record == nil || record.Verify(v.store.seed, uint64(id)) != nil {
		r, err := v.blockRecord(id)
		if err != nil {
			return 0, err
		}
		buffer := recordBuffers.Get().(*[segment.MaxRecord]byte)
		defer recordBuffers.Put(buffer)
		if record, err = v.store.readRecord(buffer, id, &r); err != nil {
			return 0, err
		}
	}
	n, err := record.Decode(dst, want)
	v.store.tally.read[record.Codec()%codecSlots].add(n, len(record))
	return n, err
}

// readRecord reads and verifies a block's record. It follows a block that
// compaction has moved since r was looked up.
func (s *Store) readRecord(buffer *[segment.MaxRecord]byte, id BlockID, r *blockRecord) (segment.Record, error) {
	for {
		record := segment.Record(buffer[:r.size])
		damage := s.segments.Read(record, r.place)
		if damage == nil {
			damage = record.Verify(s.seed, uint64(id))
		}
		if !errors.Is(damage, ErrDamaged) {
			return record, damage
		}
		view := s.index.View()
		current, exists, err := readBlockRecord(&view, id)
		s.release(&view)
		switch {
		case err != nil:
			return nil, err
		case !exists:
			return nil, fs.ErrNotExist
		case current.place == r.place:
			s.tally.checksumErrors.Add(1)
			return nil, damage
		}
		*r = current
	}
}
