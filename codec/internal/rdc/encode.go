package rdc

import (
	"encoding/binary"
	"math/bits"
	"sync"
)

const (
	tableBits = 12
	// hashFactor is odd once shifted right by 8, so it permutes the 24-bit numbers.
	hashFactor = 0x9E3779B1 << 8 & 0xFFFFFFFF
	// placeBias puts an empty table entry out of reach of every position.
	placeBias = 2 * maxDistance

	// The scan takes a chunk at a time. Until one has fewMatches, it visits only
	// the 4 in each 16 that probes marks, so that noise costs little. Their gaps
	// differ, so that noise which repeats is still noticed.
	chunk      = 256
	fewMatches = 4
	probes     = 1<<0 | 1<<1 | 1<<3 | 1<<7

	// maxCommon is the longest match that parseCommonAMD64 measures without a loop.
	maxCommon = minLength + 23
)

// encoder is a greedy parser in two passes. The scan finds a match for every
// position, and the parse hops from one to the next. Neither branches on the
// data for an ordinary item, and mispredicted branches are what a one-pass
// encoder spends most of its time on.
type encoder struct {
	// table holds, for the top of a hash of three bytes, the rest of that hash
	// above the place where they were last seen. Equal hashes are equal bytes.
	table [1 << tableBits]uint32
	// distance is 1 where a run starts, and else the way back to the same three
	// bytes. It is meaningful only where matched has a bit.
	distance [maxBlock]uint16
	matched  [maxBlock/8 + 16]byte
	output
}

var encoders = sync.Pool{New: func() any { return new(encoder) }}

// Encode codes src, at most 16,384 bytes, into dst and returns the coded length,
// or 0 if dst is too short.
func Encode(dst, src []byte) int {
	e := encoders.Get().(*encoder)
	defer encoders.Put(e)
	return e.encode(dst, src, (*encoder).scan, (*encoder).parseCommon)
}

// encode takes its inner loops as arguments so that tests can run either twin.
func (e *encoder) encode(dst, src []byte, scan func(*encoder, int) int, parseCommon func(*encoder, int)) int {
	e.start(src)
	e.scanBlock(len(src), scan)
	size := uint(len(src))
	for at := uint(0); ; {
		if at == e.s {
			parseCommon(e, len(src))
			at = e.s
		}
		if at = e.nextMatch(at, size); at+minLength > size {
			return e.finish(dst, size)
		}
		at += e.parseOne(at, size)
	}
}

// scanBlock fills distance and matched.
func (e *encoder) scanBlock(size int, scan func(*encoder, int) int) {
	// The last chunk may pass the end, where an earlier block must not sway it.
	clear(e.text[size : size+chunk+minLength])
	clear(e.table[:])
	clear(e.matched[:])
	at := 0
	for probes>>(at/chunk%16)&1 == 0 || scan(e, at) < fewMatches {
		if at += chunk; at >= size {
			return
		}
	}
	if at == 0 {
		at = chunk
	} else {
		clear(e.table[:])
		at = 0
	}
	for ; at < size; at += chunk {
		scan(e, at)
	}
}

// scanGo fills distance and matched for the chunk at text[at], and returns the
// number of matches. scanAMD64 is its twin.
func (e *encoder) scanGo(at int) (matches int) {
	for i := uint(at) % maxBlock; i < uint(at)%maxBlock+chunk; i += 64 {
		text, distances := (*[64 + 3]byte)(e.text[i:]), (*[64]uint16)(e.distance[i:])
		var found uint64
		for j := range distances {
			word := binary.LittleEndian.Uint32(text[j:])
			hash := word * hashFactor
			slot := &e.table[hash>>(32-tableBits)]
			entry := hash<<tableBits + uint32(i+placeBias) + uint32(j)
			// Masks and not branches, which would be mispredicted.
			notRun := uint32(-int32(uint16(word^word>>8)) >> 31)
			less1 := (entry - *slot - 1) & notRun
			*slot = entry
			distances[j] = uint16(less1 + 1)
			found = found<<1 | (uint64(less1)-maxDistance)>>63
		}
		binary.LittleEndian.PutUint64(e.matched[i/8:], bits.Reverse64(found))
		matches += bits.OnesCount64(found)
	}
	return matches
}

// matchesFrom returns 57 or more bits of matched, from the one for text[at].
func (e *encoder) matchesFrom(at uint) uint64 {
	return binary.LittleEndian.Uint64(e.matched[at/8:]) >> (at % 8)
}

// nextMatch returns the first position from at that has a match, or size or more.
func (e *encoder) nextMatch(at, size uint) uint {
	for ; at < size; at += 56 {
		if m := e.matchesFrom(at); m != 0 {
			return at + uint(bits.TrailingZeros64(m))
		}
	}
	return at
}

// parseCommonGo codes matches from text[e.s] on. It stops before a long run, a
// copy that overlaps itself, and the end. parseCommonAMD64 is its twin.
func (e *encoder) parseCommonGo(size int) {
	for {
		at := e.nextMatch(e.s, uint(size))
		if at+maxCommon >= uint(size) {
			return
		}
		distance := uint(e.distance[at%maxBlock])
		n := minLength + e.common(at+minLength, at+minLength-distance, maxCopy-minLength)
		switch {
		case n <= distance && at+n <= uint(size):
			e.putCopy(at, n, distance)
		case distance == 1 && n < minLongRun:
			e.putRun(at, n)
		default:
			return
		}
	}
}

// parseOne codes any match at text[at], and returns how far to move on.
func (e *encoder) parseOne(at, size uint) uint {
	distance := uint(e.distance[at])
	if distance == 1 {
		n := 1 + e.common(at+1, at, min(size-at, maxRun)-1)
		e.putRun(at, n)
		return n
	}
	most := min(size-at, maxCopy)
	n, distance := e.widen(at, e.common(at, at-distance, min(most, distance)), distance, most)
	if n < minLength {
		return 1
	}
	e.putCopy(at, n, distance)
	return n
}
