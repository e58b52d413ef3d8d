// Package rle is Robert Zigon's run-length code (Dr. Dobb's Journal, February
// 1989): pairs of a count from 1 to 255 and a byte.
//
//	AAAABBBBBBC  ->  04 'A' 06 'B' 01 'C'
//
// A block is pairs alone. A stream ends with a count of 0.
package rle

import "github.com/rdcfs/rdcfs/codec/internal/fault"

const maxCount = 255

// Encode codes src into dst and returns the coded length, or 0 if dst is too short.
func Encode(dst, src []byte) int {
	d := 0
	for len(src) > 0 {
		if d+2 > len(dst) {
			return 0
		}
		n := runLength(src, src[0], maxCount)
		dst[d], dst[d+1] = byte(n), src[0]
		d += 2
		src = src[n:]
	}
	return d
}

// runLength counts the bytes equal to b at the start of p, up to most.
func runLength(p []byte, b byte, most int) int {
	p = p[:min(len(p), most)]
	for i, c := range p {
		if c != b {
			return i
		}
	}
	return len(p)
}

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	if len(src)%2 != 0 {
		return 0, fault.At(len(src), fault.Truncated)
	}
	d := 0
	for s := 0; s < len(src); s += 2 {
		n := int(src[s])
		if n == 0 {
			return 0, fault.At(s, "a count of 0 inside a block")
		}
		if n > len(dst)-d {
			return 0, fault.At(s, fault.TooLong)
		}
		fill(dst[d:d+n], src[s+1])
		d += n
	}
	return d, nil
}

func fill(p []byte, b byte) {
	for i := range p {
		p[i] = b
	}
}
