package rdc

import (
	"encoding/binary"
	"math/bits"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
)

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	d, s, control := decodeGroups(dst, src)
	return decodeRest(dst, src, d, s, control)
}

// DecodeStart is Decode, but mostly stops soon after want bytes.
func DecodeStart(dst, src []byte, want int) (int, error) {
	const slack = dstMargin + maxCopy
	if want = max(want, 0); want >= len(dst)-slack {
		return Decode(dst, src)
	}
	d, s, control := decodeGroups(dst[:want+slack], src)
	switch {
	case d >= want:
		return d, nil
	case s+srcMargin > len(src):
		return decodeRest(dst, src, d, s, control)
	default:
		return Decode(dst, src) // a long run was in the way
	}
}

// The decoders keep the control bits of the items to come at the top of a
// uint32, followed by one set bit. noItems is that bit alone.
const noItems = 1 << 31

// One step of decodeGroups, 15 literals and a code, may touch this much of each
// buffer. Longer codes check their own length.
const (
	srcMargin = 2 + 16 + 4
	dstMargin = 16 + 32
)

// decodeGroupsGo decodes the bulk of a block, moving 16 bytes at a time and
// letting later items overwrite the excess. It stops before an item that is bad
// or near the end of either buffer. decodeGroupsAMD64 is its twin.
func decodeGroupsGo(dst, src []byte) (d, s int, control uint32) {
	control = noItems
	for s+srcMargin <= len(src) && d+dstMargin <= len(dst) {
		if control == noItems {
			control = uint32(binary.LittleEndian.Uint16(src[s:]))<<16 | 1<<15
			s += 2
		}
		in := (*[20]byte)(src[s : s+20])
		literals := bits.LeadingZeros32(control|1) & 31
		*(*[16]byte)(dst[d : d+16]) = [16]byte(in[:])
		s += literals
		d += literals
		if control <<= literals; control == noItems {
			continue
		}

		code := binary.LittleEndian.Uint32(in[literals&15:])
		kind, field := int(code>>4&15), int(code&15|code>>4&0xFF0)
		from := d - field - minDistance
		n, size := kind, 2
		switch {
		case kind > longCopy && from >= 0 && from+n <= d:
			*(*[16]byte)(dst[d : d+16]) = [16]byte(dst[from : from+16])
		case kind == shortRun:
			n = field&15 + minLength
			to, eight := dst[d:d+24], spread(byte(code>>8))
			binary.LittleEndian.PutUint64(to, eight)
			binary.LittleEndian.PutUint64(to[8:], eight)
			binary.LittleEndian.PutUint64(to[16:], eight)
		case kind == longRun:
			if n, size = field+minLongRun, 3; d+n+32 > len(dst) {
				return d, s, control
			}
			dst[d] = byte(code >> 16)
			repeat(dst[d:d+n], 1)
		default:
			if kind == longCopy {
				n, size = int(byte(code>>16))+minLongCopy, 3
			}
			if from < 0 || d+n+32 > len(dst) {
				return d, s, control
			}
			if n <= 32 && from+n <= d {
				*(*[32]byte)(dst[d : d+32]) = [32]byte(dst[from : from+32])
			} else {
				repeat(dst[from:d+n], d-from)
			}
		}
		d += n
		s += size
		control <<= 1
	}
	return d, s, control
}

// decodeRest decodes one item at a time from dst[d] and src[s] to the end. It
// alone decides what is an error.
func decodeRest(dst, src []byte, d, s int, control uint32) (int, error) {
	for ; s < len(src); control <<= 1 {
		if control == noItems {
			if s+2 >= len(src) {
				return 0, fault.At(len(src), fault.Truncated)
			}
			control = uint32(binary.LittleEndian.Uint16(src[s:]))<<16 | 1<<15
			s += 2
		}
		if control>>31 == 0 {
			if d == len(dst) {
				return 0, fault.At(s, fault.TooLong)
			}
			dst[d] = src[s]
			d++
			s++
			continue
		}

		kind, size := int(src[s]>>4), 2
		if kind == longRun || kind == longCopy {
			size = 3
		}
		if s+size > len(src) {
			return 0, fault.At(len(src), fault.Truncated)
		}
		field, last := int(src[s]&15)|int(src[s+1])<<4, src[s+size-1]
		n := kind
		switch kind {
		case shortRun:
			n = field&15 + minLength
		case longRun:
			n = field + minLongRun
		case longCopy:
			n = int(last) + minLongCopy
		}
		if n > len(dst)-d {
			return 0, fault.At(s, fault.TooLong)
		}
		switch from := d - field - minDistance; {
		case kind <= longRun:
			dst[d] = last
			repeat(dst[d:d+n], 1)
		case from < 0:
			return 0, fault.At(s, "a copy from before the start of the block")
		default:
			repeat(dst[from:d+n], d-from)
		}
		d += n
		s += size
	}
	if control&(control-1) != 0 {
		// The control word promises a code that is not there.
		return 0, fault.At(len(src), fault.Truncated)
	}
	return d, nil
}

// repeat fills p with copies of its first n bytes.
func repeat(p []byte, n int) {
	for n < len(p) {
		n += copy(p[n:], p[:n])
	}
}
