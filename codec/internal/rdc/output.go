package rdc

import (
	"encoding/binary"
	"math/bits"
)

// span covers any offset in an encoder's buffers, so that masks replace bounds checks.
const span = 1 << 15

// output holds a plain block and the items that code it. Both have slack, so
// that whole words can be moved without a look at the ends.
type output struct {
	text  [span + 64]byte
	coded [span + 64]byte
	cursor
}

// cursor is how far the output has come.
type cursor struct {
	s       uint // text before s is coded
	d       uint // coded before d is final, but for the control word
	word    uint // where the last control word is
	control uint // its bits so far
	room    uint // items that the last group still holds: 0 to 15
}

func (o *output) start(src []byte) {
	copy(o.text[:maxBlock], src)
	o.cursor = cursor{}
}

// finish codes the text up to size as literals, and copies the block to dst. It
// returns the coded length, or 0 if dst is too short.
func (o *output) finish(dst []byte, size uint) int {
	literals := size - o.s
	if o.d+literals+(literals+groupItems-1-o.room)/groupItems*2 > uint(len(dst)) {
		return 0
	}
	if literals > 0 {
		// The last literal is as good a code as any, once its bit is cleared.
		o.put(size-1, 1, uint32(o.text[size-1]), 1)
		binary.LittleEndian.PutUint16(o.coded[o.word:], uint16(o.control&(o.control-1)))
	}
	return copy(dst, o.coded[:o.d])
}

// put appends the literals before text[at], then a code of size bytes that
// stands for n bytes of text.
func (o *output) put(at, n uint, code uint32, size uint) {
	c := o.cursor
	for ; at-c.s >= groupItems; c.s += groupItems {
		o.putLiterals(c.d, c.s, c.room)
		c.word, c.control = c.d+c.room, 0
		c.d += 2 + groupItems
	}
	literals := at - c.s
	o.putLiterals(c.d, c.s, c.room)
	if literals >= c.room {
		c.word, c.control = c.d+c.room, 0
		c.d += 2
	}
	c.d += literals
	c.room = (c.room - literals - 1) % groupItems
	c.control |= 1 << c.room
	binary.LittleEndian.PutUint16(o.coded[c.word%span:], uint16(c.control))
	binary.LittleEndian.PutUint32(o.coded[c.d%span:], code)
	c.d += size
	c.s = at + n
	o.cursor = c
}

// putLiterals writes room literals, an empty control word and 16 more literals.
// The caller keeps as many as it needs.
func (o *output) putLiterals(d, s, room uint) {
	d, s, room = d%span, s%span, room%groupItems
	*(*[16]byte)(o.coded[d:]) = [16]byte(o.text[s:])
	binary.LittleEndian.PutUint16(o.coded[d+room:], 0)
	*(*[16]byte)(o.coded[d+room+2:]) = [16]byte(o.text[s+room:])
}

// putRun appends a run of n bytes at text[at].
func (o *output) putRun(at, n uint) {
	b := uint32(o.text[at%span])
	if n < minLongRun {
		o.put(at, n, uint32(n-minLength)|b<<8, 2)
		return
	}
	o.put(at, n, longRun<<4|splitField(n-minLongRun)|b<<16, 3)
}

// putCopy appends a copy of n bytes to text[at].
func (o *output) putCopy(at, n, distance uint) {
	code, size := uint32(n<<4), uint(2)
	if n >= minLongCopy {
		code, size = uint32(longCopy<<4|(n-minLongCopy)<<16), 3
	}
	o.put(at, n, code|splitField(distance-minDistance), size)
}

// splitField places a 12-bit number in the n and b of a code.
func splitField(v uint) uint32 { return uint32(v&15 | v>>4<<8) }

func (o *output) load64(at uint) uint64 {
	return binary.LittleEndian.Uint64(o.text[at%span:])
}

// common counts the equal bytes at text[a] and text[b], up to most.
func (o *output) common(a, b, most uint) uint {
	for n := uint(0); n < most; n += 8 {
		if x := o.load64(a+n) ^ o.load64(b+n); x != 0 {
			return min(n+uint(bits.TrailingZeros64(x))/8, most)
		}
	}
	return most
}

// widen improves a copy of n bytes to text[at] that its own distance cuts short.
// Such data is periodic, so twice as far back may give twice as much.
func (o *output) widen(at, n, distance, most uint) (length, back uint) {
	for n == distance && n < most && 2*distance <= at {
		longer := o.common(at, at-2*distance, min(most, 2*distance))
		if longer <= n {
			break
		}
		n, distance = longer, 2*distance
	}
	return n, distance
}
