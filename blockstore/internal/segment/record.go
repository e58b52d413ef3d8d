package segment

// A segment is a series of records without padding. Numbers are little-endian.
//
//	0   uint32  checksum of the rest of the record
//	4   uint64  block id
//	12  uint8   the codec that decodes the block
//	13  int16   signed length: n > 0 is n coded bytes, n < 0 is -n stored bytes
//	15  the block

import (
	"encoding/binary"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/codec"
)

const (
	// HeaderSize is what a record adds to its block.
	HeaderSize = 15
	// MaxRecord is the size of a record whose block did not shrink.
	MaxRecord = HeaderSize + codec.BlockSize
)

// Record is a block as it lies in a segment.
type Record []byte

// Encode codes plain into buf. The record is complete once it is stamped.
func Encode(buf *[MaxRecord]byte, plain []byte, c codec.Codec) (Record, error) {
	used, n, err := c.Encode(buf[HeaderSize:], plain)
	if err != nil {
		return nil, err
	}
	buf[12] = byte(used)
	binary.LittleEndian.PutUint16(buf[13:], uint16(int16(n)))
	return buf[:HeaderSize+max(n, -n)], nil
}

// Stamp gives the record its id and checksum.
func (r Record) Stamp(seed disk.Seed, id uint64) {
	binary.LittleEndian.PutUint64(r[4:], id)
	binary.LittleEndian.PutUint32(r, seed.Sum(r[4:]))
}

// Verify checks that r is the intact record of block id.
func (r Record) Verify(seed disk.Seed, id uint64) error {
	if len(r) <= HeaderSize || binary.LittleEndian.Uint32(r) != seed.Sum(r[4:]) || r.ID() != id {
		return disk.Damagef("block %d fails its checksum", id)
	}
	return nil
}

// Decode decodes a verified record into dst and returns the length. It may
// stop once that is want or more.
func (r Record) Decode(dst []byte, want int) (int, error) {
	n, err := r.Codec().DecodeStart(dst, r[HeaderSize:], r.signedLength(), want)
	if err != nil {
		return 0, disk.Damagef("block %d does not decode: %v", r.ID(), err)
	}
	return n, nil
}

// Codec returns the codec that decodes the record.
func (r Record) Codec() codec.Codec { return codec.Codec(r[12]) }

// ID returns the block id that the record claims.
func (r Record) ID() uint64 { return binary.LittleEndian.Uint64(r[4:]) }

// First returns the record at the start of data as its header delimits it,
// unverified, or nil if there is none.
func First(data []byte) Record {
	if len(data) < HeaderSize {
		return nil
	}
	n := Record(data).signedLength()
	if size := HeaderSize + max(n, -n); size <= len(data) {
		return data[:size]
	}
	return nil
}

func (r Record) signedLength() int { return int(int16(binary.LittleEndian.Uint16(r[13:]))) }
