// Package rlw is run-length coding followed by LZW, after Adeniyi Moronfolu and
// 'Dele Oluwade, "An Enhanced LZW Text Compression Algorithm".
//
//	block:  E  LZW block of the staged text
//
// E, the escape, is the rarest byte of the plain text. In the staged text:
//
//	E 0     the byte E
//	E n     the previous byte, n + 6 more times; n is a varint of one or two bytes
//	other   itself
//
// A run's first byte stays in the text, where LZW can join it to what precedes it.
package rlw

import (
	"bytes"
	"encoding/binary"
	"sync"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
	"github.com/rdcfs/rdcfs/codec/internal/lzw"
)

// minRun is the shortest run worth an escape; LZW does better on shorter ones.
const minRun = 8

// The rarest byte of a block occurs at most 64 times, which bounds the staged text.
var stages = sync.Pool{New: func() any { return new([lzw.MaxPlain]byte) }}

// Encode codes src, 1 to 16,384 bytes, into dst and returns the coded length,
// or 0 if dst is too short.
func Encode(dst, src []byte) int {
	if len(dst) == 0 {
		return 0
	}
	buf := stages.Get().(*[lzw.MaxPlain]byte)
	defer stages.Put(buf)

	escape := rarest(src)
	staged := buf[:0]
	for len(src) > 0 {
		start, end := nextRun(src)
		staged = appendEscaped(staged, src[:min(start+1, end)], escape)
		if end > start {
			staged = binary.AppendUvarint(append(staged, escape), uint64(end-start-minRun+1))
		}
		src = src[end:]
	}
	n := lzw.Encode(dst[1:], staged)
	if n == 0 {
		return 0
	}
	dst[0] = escape
	return 1 + n
}

// HasRun reports whether the run stage would shorten anything in src.
func HasRun(src []byte) bool {
	start, end := nextRun(src)
	return end > start
}

// rarest returns the least frequent byte of p, the highest among equals.
func rarest(p []byte) byte {
	// In text the search ends here, far sooner than counting would.
	for b := byte(0xFF); b >= 0xF8; b-- {
		if bytes.IndexByte(p, b) < 0 {
			return b
		}
	}
	// Four tables, so that equal neighbours do not wait for each other.
	var counts [4][256]uint16
	for ; len(p) >= 4; p = p[4:] {
		counts[0][p[0]]++
		counts[1][p[1]]++
		counts[2][p[2]]++
		counts[3][p[3]]++
	}
	for _, b := range p {
		counts[0][b]++
	}
	best, fewest := 0, ^uint16(0)
	for b := range 256 {
		if n := counts[0][b] + counts[1][b] + counts[2][b] + counts[3][b]; n <= fewest {
			best, fewest = b, n
		}
	}
	return byte(best)
}

// nextRun finds the first run of minRun bytes or more. Both results are len(p)
// if there is none.
func nextRun(p []byte) (start, end int) {
	// Such a run covers five bytes that start at a multiple of four.
	for i := 0; i+5 <= len(p); i += 4 {
		w := p[i : i+5 : i+5]
		if binary.LittleEndian.Uint32(w) != binary.LittleEndian.Uint32(w[1:]) {
			continue
		}
		b := w[0]
		start, end = i, i+5
		for start > 0 && p[start-1] == b {
			start--
		}
		for end+8 <= len(p) && binary.LittleEndian.Uint64(p[end:]) == spread(b) {
			end += 8
		}
		for end < len(p) && p[end] == b {
			end++
		}
		if end-start >= minRun {
			return start, end
		}
	}
	return len(p), len(p)
}

func spread(b byte) uint64 { return uint64(b) * 0x0101010101010101 }

func appendEscaped(staged, p []byte, escape byte) []byte {
	for {
		i := bytes.IndexByte(p, escape)
		if i < 0 {
			return append(staged, p...)
		}
		staged = append(append(staged, p[:i+1]...), 0)
		p = p[i+1:]
	}
}

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	if len(src) == 0 {
		return 0, fault.At(0, fault.Truncated)
	}
	buf := stages.Get().(*[lzw.MaxPlain]byte)
	defer stages.Put(buf)
	n, err := lzw.Decode(buf[:], src[1:])
	if err != nil {
		return 0, fault.Shift(err, 1)
	}
	return expand(dst, buf[:n], src[0])
}

// expand undoes the run stage. Its errors name the start of the block, since a
// place in the staged text is no place in the input.
func expand(dst, staged []byte, escape byte) (int, error) {
	d := 0
	for {
		i := bytes.IndexByte(staged, escape)
		if i < 0 {
			i = len(staged)
		}
		if i > len(dst)-d {
			return 0, fault.At(0, fault.TooLong)
		}
		d += copy(dst[d:], staged[:i])
		if i == len(staged) {
			return d, nil
		}
		staged = staged[i+1:]

		count, size := binary.Uvarint(staged[:min(len(staged), 2)])
		if size <= 0 || count > 0 && d == 0 {
			return 0, fault.At(0, "a malformed run")
		}
		staged = staged[size:]
		end := d + 1
		if count > 0 {
			end = d - 1 + int(count) + minRun - 1
		}
		switch {
		case end > len(dst):
			return 0, fault.At(0, fault.TooLong)
		case count == 0:
			dst[d] = escape
		default:
			fill(dst[d-1 : end])
		}
		d = end
	}
}

// fill repeats the first byte of run, which is at least minRun long.
func fill(run []byte) {
	eight := spread(run[0])
	binary.LittleEndian.PutUint64(run[len(run)-8:], eight)
	for ; len(run) > 8; run = run[8:] {
		binary.LittleEndian.PutUint64(run, eight)
	}
}
