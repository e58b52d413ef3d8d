package blockstore

// The store's own entries in the index. Numbers are big-endian in keys, so
// that they sort, and little-endian in values.
//
//	0x00 setting hash[:8]  ->  block id (a hint)
//	0x01                   ->  counters
//	0x02 segment           ->  usage
//	0x03 block id          ->  block record
//	0x04 block id          ->  references beyond the first

import (
	"cmp"
	"encoding/binary"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

const (
	countersKey = "\x01"
	usageSpace  = 0x02
	blockSpace  = 0x03
	sharesSpace = 0x04
)

func numberedKey(space byte, n uint64) string {
	key := [9]byte{space}
	binary.BigEndian.PutUint64(key[1:], n)
	return string(key[:])
}

func keyNumber(key string) uint64 {
	var n [8]byte
	copy(n[:], key[1:])
	return binary.BigEndian.Uint64(n[:])
}

func usageKey(id segment.ID) string { return numberedKey(usageSpace, uint64(id)) }
func blockKey(id BlockID) string    { return numberedKey(blockSpace, uint64(id)) }
func sharesKey(id BlockID) string   { return numberedKey(sharesSpace, uint64(id)) }

func hintKey(setting codec.Codec, hash *contentHash) string {
	return index.HintPrefix + string(rune(setting)) + string(hash[:8])
}

// rangeFrom walks the keys of a space from number first on.
func rangeFrom(v *index.View, space byte, first uint64) *index.Cursor {
	return v.Range(numberedKey(space, first), string(rune(space+1)))
}

func encodeNumbers(numbers ...uint64) []byte {
	buf := make([]byte, 0, 4*len(numbers))
	for _, n := range numbers {
		buf = binary.AppendUvarint(buf, n)
	}
	return buf
}

var errMalformed = disk.Damagef("malformed record in the index")

// parseNumbers leaves the numbers as they are if the record is absent.
func parseNumbers(buf []byte, numbers ...*uint64) error {
	if buf == nil {
		return nil
	}
	for _, number := range numbers {
		value, n := binary.Uvarint(buf)
		if n <= 0 {
			return errMalformed
		}
		*number, buf = value, buf[n:]
	}
	return nil
}

func readNumbers(v *index.View, key string, numbers ...*uint64) error {
	buf, err := v.Get(key)
	if err != nil {
		return err
	}
	return parseNumbers(buf, numbers...)
}

type counters struct {
	nextBlock   BlockID
	nextSegment segment.ID
	total       usage // of all segments
}

func (c counters) encode() []byte {
	return encodeNumbers(uint64(c.nextBlock), uint64(c.nextSegment), c.total.written, c.total.live)
}

func readCounters(v *index.View) (counters, error) {
	c := counters{nextBlock: 1}
	err := readNumbers(v, countersKey, (*uint64)(&c.nextBlock), (*uint64)(&c.nextSegment), &c.total.written, &c.total.live)
	return c, err
}

// usage counts a segment's bytes. As a difference, it wraps around below zero.
type usage struct{ written, live uint64 }

func (u usage) plus(d usage) usage { return usage{u.written + d.written, u.live + d.live} }
func (u usage) negated() usage     { return usage{-u.written, -u.live} }
func (u usage) garbage() uint64    { return u.written - u.live }

func readUsage(v *index.View, id segment.ID) (u usage, err error) {
	err = readNumbers(v, usageKey(id), &u.written, &u.live)
	return u, err
}

type segmentUsage struct {
	id segment.ID
	usage
}

func compareSegment(s segmentUsage, id segment.ID) int { return cmp.Compare(s.id, id) }

func readAllUsage(v *index.View) ([]segmentUsage, error) {
	var all []segmentUsage
	c := rangeFrom(v, usageSpace, 0)
	for c.Next() {
		s := segmentUsage{id: segment.ID(keyNumber(c.Key()))}
		if err := parseNumbers(c.Value(), &s.written, &s.live); err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, c.Err()
}

type contentHash [32]byte

// blockRecord is stored as: segment (8 bytes), offset (4), record size (2),
// plain size (2), setting (1), codec (1), BLAKE3 of the plain bytes (32).
type blockRecord struct {
	place     segment.Place
	size      uint16
	plainSize uint16
	setting   codec.Codec
	used      codec.Codec
	hash      contentHash
}

const blockRecordSize = 50

func (r *blockRecord) encode() []byte {
	buf := binary.LittleEndian.AppendUint64(make([]byte, 0, blockRecordSize), uint64(r.place.Segment))
	buf = binary.LittleEndian.AppendUint32(buf, r.place.Offset)
	buf = binary.LittleEndian.AppendUint16(buf, r.size)
	buf = binary.LittleEndian.AppendUint16(buf, r.plainSize)
	return append(append(buf, byte(r.setting), byte(r.used)), r.hash[:]...)
}

func parseBlockRecord(buf []byte) (blockRecord, error) {
	if len(buf) != blockRecordSize {
		return blockRecord{}, errMalformed
	}
	r := blockRecord{
		place: segment.Place{
			Segment: segment.ID(binary.LittleEndian.Uint64(buf)),
			Offset:  binary.LittleEndian.Uint32(buf[8:]),
		},
		size:      binary.LittleEndian.Uint16(buf[12:]),
		plainSize: binary.LittleEndian.Uint16(buf[14:]),
		setting:   codec.Codec(buf[16]),
		used:      codec.Codec(buf[17]),
		hash:      contentHash(buf[18:]),
	}
	if r.size <= segment.HeaderSize || r.size > segment.MaxRecord || r.plainSize > codec.BlockSize {
		return blockRecord{}, errMalformed
	}
	return r, nil
}

func readBlockRecord(v *index.View, id BlockID) (r blockRecord, exists bool, err error) {
	buf, err := v.Get(blockKey(id))
	if buf == nil {
		return r, false, err
	}
	r, err = parseBlockRecord(buf)
	return r, err == nil, err
}
