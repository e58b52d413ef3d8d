package rdc

import (
	"encoding/binary"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
)

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	return decodeRest(dst, src, 0, 0, noItems)
}

// The decoders keep the control bits of the items to come at the top of a
// uint32, followed by one set bit. noItems is that bit alone.
const noItems = 1 << 31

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
