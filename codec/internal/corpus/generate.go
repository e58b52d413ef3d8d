package corpus

import (
	"bytes"
	"math/rand/v2"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 1992)) }

// Random returns size bytes drawn evenly from an alphabet of up to 256.
func Random(seed uint64, size, alphabet int) []byte {
	r, p := seeded(seed), make([]byte, size)
	for i := range p {
		p[i] = byte(r.IntN(alphabet))
	}
	return p
}

// Text returns size bytes of made-up words, some far more common than others.
func Text(seed uint64, size int) []byte {
	const letters = "eeeetttaaooiinnsshrdlcumwfgypb"
	r := seeded(seed)
	words := make([][]byte, 500)
	for i := range words {
		for range 2 + r.IntN(7) {
			words[i] = append(words[i], letters[r.IntN(len(letters))])
		}
	}
	var p []byte
	for len(p) < size {
		p = append(p, words[r.IntN(1+r.IntN(1+r.IntN(len(words))))]...)
		p = append(p, "      ,\n"[r.IntN(8)])
	}
	return p[:size]
}

// Runs returns size bytes of records with fixed-width columns, each a little
// text padded with spaces or zeros.
func Runs(seed uint64, size int) []byte {
	r, text := seeded(seed), Text(seed, size+64)
	var p []byte
	for len(p) < size {
		for i, width := range []int{32, 64, 160} {
			n := 1 + r.IntN(24)
			p, text = append(p, text[:n]...), text[n:]
			p = append(p, bytes.Repeat([]byte{"  \x00"[i]}, width-n)...)
			if len(p) >= size {
				break
			}
		}
	}
	return p[:size]
}

// Mixed returns size bytes of noise, runs, periods and repeats, whose lengths
// and distances crowd around the limits of the formats.
func Mixed(seed uint64, size int) []byte {
	r := seeded(seed)
	limits := []int{1, 3, 8, 16, 18, 32, 135, 255, 271, 4098, 4114}
	pick := func() int {
		return max(1, limits[r.IntN(1+r.IntN(len(limits)))]+r.IntN(5)-2)
	}
	alphabet := []int{2, 4, 26, 256}[r.IntN(4)]
	var p []byte
	for len(p) < size {
		n := pick()
		switch kind := r.IntN(5); {
		case kind == 0:
			p = append(p, bytes.Repeat([]byte{byte(r.IntN(alphabet))}, n)...)
		case kind <= 2 && len(p) > 0:
			distance := min(len(p), []int{pick(), 4096 + r.IntN(5), 1 + r.IntN(4200)}[r.IntN(3)])
			for range n {
				p = append(p, p[len(p)-distance])
			}
		default:
			p = append(p, Random(r.Uint64(), n, alphabet)...)
		}
	}
	return p[:size]
}
