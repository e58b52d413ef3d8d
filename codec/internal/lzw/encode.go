package lzw

import "sync"

// blockEncoder finds all the codes before it packs any, which keeps each loop
// within the processor's registers.
type blockEncoder struct {
	dictionary
	out    [maxCodes]uint16
	packed [maxCodes*maxWidth/8 + 8]byte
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
	return copy(dst, e.pack(e.out[:n]))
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
	n, prefix := 0, root(src[0])
bytes:
	for _, b := range src[1:] {
		slot := home(prefix, b)
		for ; e.isUsed(slot); slot = (slot + 1) % slots {
			if e.keys[slot%slots] == key(prefix, b) {
				prefix = slot
				continue bytes
			}
		}
		if n == most {
			return 0
		}
		e.add(slot, key(prefix, b), firstEntry+n)
		e.out[uint(n)%maxCodes] = e.codes[prefix]
		n++
		prefix = root(b)
	}
	e.out[n], e.out[n+1] = e.codes[prefix], endCode
	return n + 2
}

// pack writes codes to e.packed and returns the bytes that they fill.
func (e *blockEncoder) pack(codes []uint16) []byte {
	var w bitWriter
	out, done := e.packed[:], 0
	for width := uint(minWidth); done < len(codes); width++ {
		end := min(1<<width-firstEntry, len(codes))
		for ; done+4 <= end; done += 4 {
			c, shift := (*[4]uint16)(codes[done:]), width%64
			four := ((uint64(c[0])<<shift|uint64(c[1]))<<shift|uint64(c[2]))<<shift | uint64(c[3])
			w = w.put(out, four, 4*width)
		}
		for ; done < end; done++ {
			w = w.put(out, uint64(codes[done]), width)
		}
	}
	return out[:w.put(out, 0, 7).end]
}
