package lzw

import (
	"encoding/binary"
	"sync"
)

// blockEncoder finds all the codes before it packs any, which keeps each loop
// within the processor's registers.
type blockEncoder struct {
	dictionary
	out [maxCodes]uint16
}

var encoders = sync.Pool{New: func() any { return new(blockEncoder) }}

// Encode codes src, 1 to MaxPlain bytes, into dst and returns the coded length.
// It returns 0 if dst is too short, or if the table fills up, which makes a
// block far longer than its plain text.
func Encode(dst, src []byte) int {
	e := encoders.Get().(*blockEncoder)
	defer encoders.Put(e)
	n := e.parse(src, codesThatFit(len(dst)))
	if n == 0 {
		return 0
	}
	return pack(dst, e.out[:n])
}

// codesThatFit returns how many codes, the end code among them, size bytes hold.
func codesThatFit(size int) int {
	n, bits := 0, size*8
	for width := minWidth; width <= maxWidth; width++ {
		all := 1<<width - firstEntry - n
		if bits < all*width {
			return n + bits/width
		}
		n += all
		bits -= all * width
	}
	return n
}

// parse puts the codes of src and the end code in e.out and returns their
// number, or 0 if there are more than most.
func (e *blockEncoder) parse(src []byte, most int) int {
	if most -= 2; most < 0 {
		return 0
	}
	e.reset()
	n, prefix, epoch := 0, root(src[0]), e.epoch
	for _, b := range src[1:] {
		// This is find and add, unrolled so that a hit takes one branch.
		key, slot := epoch|prefix<<8|uint32(b), home(prefix, b)
	probe:
		k := e.keys[slot]
		if k == key {
			prefix = slot
			continue
		}
		if k >= epoch {
			slot = (slot + 1) % slots
			goto probe
		}
		if n == most {
			return 0
		}
		e.keys[slot], e.codes[slot] = key, uint16(firstEntry+n)
		e.out[n%maxCodes] = e.codes[prefix]
		n++
		prefix = root(b)
	}
	e.out[n], e.out[n+1] = e.codes[prefix], endCode
	return n + 2
}

// pack writes codes, which must fit, to dst and returns the number of bytes.
func pack(dst []byte, codes []uint16) int {
	var acc uint64
	var held uint
	d, done := 0, 0
	for width := uint(minWidth); done < len(codes); width++ {
		end := min(1<<width-firstEntry, len(codes))
		for _, code := range codes[done:end] {
			acc = acc<<(width%64) | uint64(code)
			if held += width; held >= 32 {
				held -= 32
				binary.BigEndian.PutUint32(dst[d:], uint32(acc>>(held%64)))
				d += 4
			}
		}
		done = end
	}
	acc <<= 64 - held
	for range (held + 7) / 8 {
		dst[d] = byte(acc >> 56)
		acc <<= 8
		d++
	}
	return d
}
