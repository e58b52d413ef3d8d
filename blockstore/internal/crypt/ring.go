package crypt

// A key ring is stored as these fields. Numbers are little-endian.
//
//	0   magic   "RDCK"
//	4   uint64  generation, which each change raises
//	12  slots, of 93 bytes each:
//	      0   salt, whose first 4 bytes are the slot's id
//	      16  int64   when it was made, in seconds
//	      24  uint32  Argon2id's memory in KiB
//	      28  uint32  its passes
//	      32  uint8   its lanes
//	      33  the master key, sealed under the password's key, with the store's
//	          id and the 33 bytes above as context
//	    a tag: the empty message, sealed under the master key with all above as context
//	    uint32  CRC-32 of all above

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"
)

const (
	ringMagic      = "RDCK"
	ringHeaderSize = 12
	slotHeaderSize = 33
	slotSize       = slotHeaderSize + keySize + Overhead
	ringFooterSize = Overhead + 4

	// MaxSlots and maxCost bound what a forged ring can make an unlocking take.
	MaxSlots = 16
	// MaxRingSize is the size of a ring with MaxSlots.
	MaxRingSize = ringHeaderSize + MaxSlots*slotSize + ringFooterSize
)

// Cost is the work of trying one password on one slot.
type Cost struct {
	MemoryKiB, Passes uint32
	Lanes             uint8
}

var (
	// DefaultCost is RFC 9106's choice for machines with little memory.
	DefaultCost = Cost{MemoryKiB: 64 << 10, Passes: 3, Lanes: 4}
	maxCost     = Cost{MemoryKiB: 256 << 10, Passes: 8, Lanes: 16}
)

func (c Cost) check() error {
	if c.MemoryKiB > maxCost.MemoryKiB || c.Passes == 0 || c.Passes > maxCost.Passes || c.Lanes == 0 || c.Lanes > maxCost.Lanes {
		return fmt.Errorf("a key asks for %d MiB, %d passes and %d lanes, and the limits are %d MiB, 1 to %d and 1 to %d",
			c.MemoryKiB>>10, c.Passes, c.Lanes, maxCost.MemoryKiB>>10, maxCost.Passes, maxCost.Lanes)
	}
	return nil
}

// Slot is the master key under one password.
type Slot struct {
	Made    time.Time
	salt    Salt
	cost    Cost
	wrapped []byte
}

// ID names the slot among its store's.
func (s Slot) ID() string { return hex.EncodeToString(s.salt[:4]) }

// Wrap returns a new slot that password opens.
func (k *Keys) Wrap(password string, cost Cost) Slot {
	s := Slot{Made: time.Now().Truncate(time.Second), salt: NewSalt(), cost: cost}
	s.wrapped = s.cipher(password).Seal(nil, k.master[:], s.appendHeader([]byte(k.store)))
	return s
}

// Unwrap returns the keys of a store, or nil if the password is not this slot's.
func (s Slot) Unwrap(store, password string) *Keys {
	master, ok := s.cipher(password).Open(nil, s.wrapped, s.appendHeader([]byte(store)))
	if !ok {
		return nil
	}
	return keysOf([keySize]byte(master), store)
}

func (s Slot) cipher(password string) *Cipher {
	// Or the tries of several slots would add up, and stay in a daemon's memory.
	defer debug.FreeOSMemory()
	// Keyboards and editors differ in how they compose accents.
	return newCipher(argon2.IDKey(norm.NFC.Bytes([]byte(password)), s.salt[:], s.cost.Passes, s.cost.MemoryKiB, s.cost.Lanes, keySize))
}

func (s Slot) appendHeader(buf []byte) []byte {
	buf = binary.LittleEndian.AppendUint64(append(buf, s.salt[:]...), uint64(s.Made.Unix()))
	buf = binary.LittleEndian.AppendUint32(buf, s.cost.MemoryKiB)
	return append(binary.LittleEndian.AppendUint32(buf, s.cost.Passes), s.cost.Lanes)
}

// Ring is the slots of a store.
type Ring struct {
	Generation uint64
	Slots      []Slot
	stored     []byte // what it was parsed from
}

// Encode returns the ring as it is stored.
func (r Ring) Encode(k *Keys) []byte {
	buf := binary.LittleEndian.AppendUint64([]byte(ringMagic), r.Generation)
	for _, s := range r.Slots {
		buf = append(s.appendHeader(buf), s.wrapped...)
	}
	buf = slices.Concat(buf, k.Cipher("key ring", Salt{}).Seal(nil, nil, buf))
	return binary.LittleEndian.AppendUint32(buf, crc32.ChecksumIEEE(buf))
}

// ParseRing reads a stored ring, which is not known to be authentic yet.
func ParseRing(stored []byte) (Ring, error) {
	slots := len(stored) - ringHeaderSize - ringFooterSize
	if slots < slotSize || slots%slotSize != 0 || len(stored) > MaxRingSize || string(stored[:4]) != ringMagic ||
		binary.LittleEndian.Uint32(stored[len(stored)-4:]) != crc32.ChecksumIEEE(stored[:len(stored)-4]) {
		return Ring{}, errors.New("it fails its checksum")
	}
	r := Ring{Generation: binary.LittleEndian.Uint64(stored[4:]), stored: stored}
	for slot := range slices.Chunk(stored[ringHeaderSize:][:slots], slotSize) {
		s := Slot{
			salt: Salt(slot), Made: time.Unix(int64(binary.LittleEndian.Uint64(slot[16:])), 0), wrapped: slot[slotHeaderSize:],
			cost: Cost{binary.LittleEndian.Uint32(slot[24:]), binary.LittleEndian.Uint32(slot[28:]), slot[32]},
		}
		if err := s.cost.check(); err != nil {
			return Ring{}, err
		}
		r.Slots = append(r.Slots, s)
	}
	return r, nil
}

// Authentic reports whether a parsed ring was written by a holder of the keys.
func (r Ring) Authentic(k *Keys) bool {
	body := len(r.stored) - ringFooterSize
	if body < 0 {
		return false
	}
	_, ok := k.Cipher("key ring", Salt{}).Open(nil, r.stored[body:][:Overhead], r.stored[:body])
	return ok
}

// Equal reports whether two slots are the same in every byte.
func (s Slot) Equal(other Slot) bool {
	return s.salt == other.salt && s.cost == other.cost && s.Made.Equal(other.Made) && slices.Equal(s.wrapped, other.wrapped)
}

// Stored returns the bytes that the ring was parsed from.
func (r Ring) Stored() []byte { return r.stored }
