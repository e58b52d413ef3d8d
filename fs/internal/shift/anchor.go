// Package shift finds blocks in data in which they lie at other offsets.
//
// A few places in any data are anchors, chosen by the bytes around them alone.
// So equal data has its anchors in the same places, however far it has been
// shifted, and one anchor that has been seen before leads to all its neighbours.
package shift

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

const (
	// A place is what the bytes around it make it. Lines of a dump all start alike,
	// so some of those lie before it.
	before, contextSize = 32, 96
	// One block in this many has an anchor.
	rarity = 8
	// minStep bounds the work on a block that is full of marks, at the price of some of its hits.
	minStep = 16
)

// Anchor is a place in a block.
type Anchor struct {
	Key    uint64
	Offset int
}

// Only the places of one byte are candidates, since those can be found many at a
// time. It is the first of these that the block has.
var marks = []byte{'\n', ',', ' ', 0x01, 'A', 0xff}

// AnchorOf returns the place in a block whose context has the least hash, for
// those few blocks in which that counts as an anchor.
func AnchorOf(block []byte) (anchor Anchor, ok bool) {
	if len(block) <= contextSize {
		return anchor, false
	}
	places, least := block[before:len(block)-(contextSize-before)], ^uint64(0)
	for i := 0; i < len(marks) && !ok; i++ {
		for at := 0; at < len(places); at += minStep {
			skipped := bytes.IndexByte(places[at:], marks[i])
			if skipped < 0 {
				break
			}
			at, ok = at+skipped, true
			if hash := quickHash((*[contextSize]byte)(block[at:])); hash < least {
				least, anchor.Offset = hash, at
			}
		}
	}
	anchor.Key = xxhash.Sum64(block[anchor.Offset:][:contextSize])
	return anchor, ok && anchor.Key%rarity == 0
}

// quickHash samples a context.
func quickHash(context *[contextSize]byte) uint64 {
	word := func(at int) uint64 { return binary.LittleEndian.Uint64(context[at:]) }
	return fold(word(0)^word(48)<<1^0x9e3779b97f4a7c15, word(24)^word(64)<<1^0xc2b2ae3d27d4eb4f) ^
		fold(word(12)^word(36)<<1^0x165667b19e3779f9, word(56)^word(88)<<1^0xd6e8feb86659fd93)
}

func fold(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}
