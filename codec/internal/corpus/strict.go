package corpus

import (
	"bytes"
	"errors"
)

// StrictRDC is a slow RDC decoder that shares nothing with the real one. It
// refuses what the 1992 decoder cannot read: a copy that overlaps itself, and a
// block of more than 16,384 bytes.
func StrictRDC(block []byte) ([]byte, error) {
	var out []byte
	short := false
	next := func() int {
		if len(block) == 0 {
			short = true
			return 0
		}
		b := block[0]
		block = block[1:]
		return int(b)
	}
	for len(block) > 0 {
		control := next() | next()<<8
		for bit := 0x8000; bit != 0; bit >>= 1 {
			if len(block) == 0 && bit != 0x8000 && control&(2*bit-1) == 0 {
				break
			}
			first := next()
			if control&bit == 0 {
				out = append(out, byte(first))
				continue
			}
			k, n, b := first>>4, first&15, next()
			switch k {
			case 0:
				out = append(out, bytes.Repeat([]byte{byte(b)}, n+3)...)
			case 1:
				out = append(out, bytes.Repeat([]byte{byte(next())}, n+16*b+19)...)
			default:
				if k == 2 {
					k = next() + 16
				}
				distance := n + 16*b + 3
				if distance > len(out) || k > distance {
					return nil, errors.New("a copy starts before the block or overlaps itself")
				}
				out = append(out, out[len(out)-distance:][:k]...)
			}
		}
	}
	if short || len(out) > blockSize {
		return nil, errors.New("the block is cut short or too long")
	}
	return out, nil
}
