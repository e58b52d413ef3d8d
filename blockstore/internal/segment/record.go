package segment

// A segment is a header, then records without padding. Numbers are little-endian.
//
//	0   magic   "RDCS"
//	4   the segment's salt
//	20  uint32  checksum of the bytes above
//
// A record is:
//
//	0   uint32  checksum of the rest of the record, which the salt goes into
//	4   uint64  block id
//	12  uint8   the codec that decodes the block
//	13  int16   signed length: n > 0 is n coded bytes, n < 0 is -n stored bytes
//	15  the block
//
// An encrypted store has no checksum there, and seals the rest under a key that
// the salt goes into. A segment of format 1 has no header and no salt.

import (
	"encoding/binary"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/codec"
)

const (
	magic = "RDCS"
	// FileHeaderSize is where the records of a salted segment start.
	FileHeaderSize = 24

	sumSize = 4
	// HeaderSize is what a plain record adds to its block.
	HeaderSize = 15
	// MaxRecord is the size of a sealed record whose block did not shrink.
	MaxRecord = HeaderSize - sumSize + crypt.Overhead + codec.BlockSize
)

// Buffer has room for any record.
type Buffer [MaxRecord]byte

// Record is a coded block in the clear. Its first four bytes mean nothing.
type Record []byte

// Encode codes plain into buf.
func Encode(buf *Buffer, plain []byte, c codec.Codec) (Record, error) {
	used, n, err := c.Encode(buf[HeaderSize:HeaderSize+codec.BlockSize], plain)
	if err != nil {
		return nil, err
	}
	buf[12] = byte(used)
	binary.LittleEndian.PutUint16(buf[13:], uint16(int16(n)))
	return buf[:HeaderSize+max(n, -n)], nil
}

// Decode decodes a record into dst and returns the length. It may stop once
// that is want or more.
func (r Record) Decode(dst []byte, want int) (int, error) {
	n, err := r.Codec().DecodeStart(dst, r[HeaderSize:], r.signedLength(), want)
	if err != nil {
		return 0, disk.Damagef("block %d does not decode: %v", r.ID(), err)
	}
	return n, nil
}

// Codec returns the codec that decodes the record.
func (r Record) Codec() codec.Codec { return codec.Codec(r[12]) }

// ID returns the block's id.
func (r Record) ID() uint64 { return binary.LittleEndian.Uint64(r[4:]) }

func (r Record) signedLength() int { return int(int16(binary.LittleEndian.Uint16(r[13:]))) }

// Secrets tie segments to their store.
type Secrets struct {
	Seed disk.Seed
	Keys *crypt.Keys
}

// SaltIn returns the salt in the header that data starts with, or zeros if there is none.
func (s Secrets) SaltIn(data []byte) crypt.Salt {
	if len(data) < FileHeaderSize || string(data[:4]) != magic || binary.LittleEndian.Uint32(data[20:]) != s.Seed.Sum(data[:20]) {
		return crypt.Salt{}
	}
	return crypt.Salt(data[4:])
}

// Header returns what a segment with the given salt starts with.
func (s Secrets) Header(salt crypt.Salt) []byte {
	header := append([]byte(magic), salt[:]...)
	return binary.LittleEndian.AppendUint32(header, s.Seed.Sum(header))
}

// Start returns where the records start in a segment with the given salt.
func Start(salt crypt.Salt) int {
	if salt.IsZero() {
		return 0
	}
	return FileHeaderSize
}

// Guard stores and checks the records of one segment, and passes no other's.
type Guard struct {
	Salt   crypt.Salt
	seed   disk.Seed
	cipher *crypt.Cipher
}

// Guard returns the guard of the segment with the given salt.
func (s Secrets) Guard(salt crypt.Salt) Guard {
	g := Guard{Salt: salt, seed: s.Seed, cipher: s.Keys.Cipher("segment", salt)}
	if !salt.IsZero() {
		g.seed = disk.Seed(s.Seed.Sum(salt[:]))
	}
	return g
}

// Append gives a record its id, and appends it to dst as it is stored.
func (g Guard) Append(dst []byte, r Record, id uint64) []byte {
	binary.LittleEndian.PutUint64(r[4:], id)
	if g.cipher == nil {
		dst = binary.LittleEndian.AppendUint32(dst, g.seed.Sum(r[sumSize:]))
	}
	return g.cipher.Seal(dst, r[sumSize:], nil)
}

// Open checks a stored record, and returns nil unless it is intact. The result
// lies in stored or in scratch.
func (g Guard) Open(stored []byte, scratch *Buffer) Record {
	if len(stored) <= HeaderSize || len(stored) > MaxRecord {
		return nil
	}
	if g.cipher == nil {
		if binary.LittleEndian.Uint32(stored) != g.seed.Sum(stored[sumSize:]) {
			return nil
		}
		return stored
	}
	if record, ok := g.cipher.Open(scratch[:sumSize], stored, nil); ok && len(record) > HeaderSize {
		return record
	}
	return nil
}

// first returns the stored record at the start of data as its header delimits
// it, unchecked, or nil if there is none.
func (g Guard) first(data []byte) []byte {
	header, added := Record(data), HeaderSize
	if g.cipher != nil {
		added += crypt.Overhead - sumSize
	}
	if len(data) < added {
		return nil
	}
	if g.cipher != nil {
		header = make(Record, HeaderSize)
		g.cipher.Peek(header[sumSize:], data)
	}
	if n := header.signedLength(); added+max(n, -n) <= len(data) {
		return data[:added+max(n, -n)]
	}
	return nil
}

// Scan visits the records of a segment from an offset on, as far as they are
// intact, and returns where those end. A record is valid only during its visit.
func (g Guard) Scan(data []byte, offset int, visit func(r Record, offset, size int)) (end int) {
	scratch := new(Buffer)
	for offset < len(data) {
		stored := g.first(data[offset:])
		record := g.Open(stored, scratch)
		if record == nil {
			break
		}
		if visit != nil {
			visit(record, offset, len(stored))
		}
		offset += len(stored)
	}
	return offset
}

// Intact reports whether data is a whole segment with the given salt, without damage.
func (s Secrets) Intact(data []byte, salt crypt.Salt) bool {
	return s.SaltIn(data) == salt && s.Guard(salt).Scan(data, Start(salt), nil) == len(data)
}
