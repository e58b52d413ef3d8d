package blockstore

// The store's own entries in the index. Numbers are big-endian in keys, so
// that they sort, and little-endian in values.
//
//	0x00 setting hash[:8]  ->  block id (a hint)
//	0x01                   ->  counters
//	0x02 segment           ->  segment info
//	0x03 block id          ->  block record
//	0x04 block id          ->  references beyond the first
//	0x05                   ->  settings
//	0x06                   ->  the salt that names segments of format 1 in remotes
//	0x07 remote's id       ->  the ids of the last attempts to push there
//	0x08 segment offset    ->  its salt, and records; in the journal alone

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

const (
	countersKey  = "\x01"
	segmentSpace = 0x02
	blockSpace   = 0x03
	sharesSpace  = 0x04
	settingsKey  = "\x05"
	originKey    = "\x06"
	redoSpace    = 0x08
	cutsSpace    = 0x07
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

func segmentKey(id segment.ID) string { return numberedKey(segmentSpace, uint64(id)) }
func blockKey(id BlockID) string      { return numberedKey(blockSpace, uint64(id)) }
func sharesKey(id BlockID) string     { return numberedKey(sharesSpace, uint64(id)) }

// hintKey is blinded in an encrypted store, since badger keeps it as it is.
func (s *Store) hintKey(setting codec.Codec, hash *contentHash) string {
	key := [2 + len(hash)]byte{index.HintPrefix[0], byte(setting)}
	copy(key[2:], hash[:])
	if s.secrets.Keys != nil {
		blinded := s.secrets.Keys.Blind(slices.Clone(key[:]))
		copy(key[1:], blinded[:])
	}
	return string(key[:10])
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
	_, err := parseNumbersAndRest(buf, numbers...)
	return err
}

func parseNumbersAndRest(buf []byte, numbers ...*uint64) ([]byte, error) {
	if buf == nil {
		return nil, nil
	}
	for _, number := range numbers {
		value, n := binary.Uvarint(buf)
		if n <= 0 {
			return nil, errMalformed
		}
		*number, buf = value, buf[n:]
	}
	return buf, nil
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
	total       usage  // of all segments
	parity      uint64 // the size of their sidecars
	// generation rises with the first change after each opening and each push.
	generation uint64
	changedAt  uint64 // when it last did, in milliseconds
}

func (c counters) encode() []byte {
	return encodeNumbers(uint64(c.nextBlock), uint64(c.nextSegment), c.total.written, c.total.live, c.parity, c.generation, c.changedAt)
}

func readCounters(v *index.View) (counters, error) {
	c := counters{nextBlock: 1}
	buf, err := v.Get(countersKey)
	if err == nil {
		buf, err = parseNumbersAndRest(buf, (*uint64)(&c.nextBlock), (*uint64)(&c.nextSegment), &c.total.written, &c.total.live)
	}
	if len(buf) > 0 { // format 1 has no more
		err = parseNumbers(buf, &c.parity, &c.generation, &c.changedAt)
	}
	return c, err
}

// usage counts the bytes of a segment's records. As a difference, it wraps around below zero.
type usage struct{ written, live uint64 }

func (u usage) plus(d usage) usage { return usage{u.written + d.written, u.live + d.live} }
func (u usage) negated() usage     { return usage{-u.written, -u.live} }
func (u usage) garbage() uint64    { return u.written - u.live }

// segmentInfo is stored as its usage, which is all that format 1 has, then the
// length that is covered, the flags, and the salt's 16 bytes.
type segmentInfo struct {
	id segment.ID
	usage
	covered     int // by its sidecar
	wantsParity bool
	salt        crypt.Salt
}

const flagWantsParity = 1

// length returns how much of the segment's file was committed.
func (s segmentInfo) length() int { return segment.Start(s.salt) + int(s.written) }

// parityOwed returns how much its sidecar is still to grow.
func (s segmentInfo) parityOwed() int {
	if !s.wantsParity || s.written == 0 {
		return 0
	}
	return parity.Size(s.length()) - parity.Size(s.covered)
}

func (s segmentInfo) encode() []byte {
	var flags uint64
	if s.wantsParity {
		flags |= flagWantsParity
	}
	return append(encodeNumbers(s.written, s.live, uint64(s.covered), flags), s.salt[:]...)
}

func parseSegmentInfo(id segment.ID, buf []byte) (segmentInfo, error) {
	s := segmentInfo{id: id}
	buf, err := parseNumbersAndRest(buf, &s.written, &s.live)
	if len(buf) == 0 {
		return s, err
	}
	var covered, flags uint64
	if buf, err = parseNumbersAndRest(buf, &covered, &flags); err != nil || len(buf) != len(s.salt) || covered > parity.MaxLength {
		return s, errMalformed
	}
	s.covered, s.wantsParity, s.salt = int(covered), flags&flagWantsParity != 0, crypt.Salt(buf)
	return s, nil
}

// readSegmentInfo returns no usage for a segment that is not listed.
func readSegmentInfo(v *index.View, id segment.ID) (segmentInfo, error) {
	buf, err := v.Get(segmentKey(id))
	if err != nil {
		return segmentInfo{}, err
	}
	return parseSegmentInfo(id, buf)
}

func compareSegment(s segmentInfo, id segment.ID) int { return cmp.Compare(s.id, id) }

// eachSegment visits the listed segments from first on, in order.
func eachSegment(v *index.View, first segment.ID, visit func(segmentInfo)) error {
	c := rangeFrom(v, segmentSpace, uint64(first))
	for c.Next() {
		s, err := parseSegmentInfo(segment.ID(keyNumber(c.Key())), c.Value())
		if err != nil {
			return err
		}
		visit(s)
	}
	return c.Err()
}

// listSegments returns the listed segments from first on that are wanted.
func (s *Store) listSegments(first segment.ID, wanted func(segmentInfo) bool) (all []segmentInfo, err error) {
	view := s.index.View()
	defer s.release(&view)
	err = eachSegment(&view, first, func(info segmentInfo) {
		if wanted == nil || wanted(info) {
			all = append(all, info)
		}
	})
	return all, err
}

func (s *Store) segmentInfo(id segment.ID) (segmentInfo, error) {
	view := s.index.View()
	defer s.release(&view)
	return readSegmentInfo(&view, id)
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

// segmentsPerRound bounds the memory of work on all segments, and how long it holds a view.
const segmentsPerRound = 4096

// inUse returns the next segments with live blocks in a range, and where to go on.
func inUse(v *index.View, from, below segment.ID) (round []segmentInfo, next segment.ID, err error) {
	c := v.Range(segmentKey(from), segmentKey(below))
	for c.Next() {
		info, err := parseSegmentInfo(segment.ID(keyNumber(c.Key())), c.Value())
		if err != nil || len(round) == segmentsPerRound {
			return round, info.id, err
		} else if info.live > 0 {
			round = append(round, info)
		}
	}
	return round, below, c.Err()
}
