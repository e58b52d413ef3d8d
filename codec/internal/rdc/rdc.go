// Package rdc is Ed Ross's Ross Data Compression (C Users Journal, October 1992).
//
// A block is a series of groups: a little-endian 16-bit control word, then up
// to 16 items. Bit 15 describes the first item: 0 is a literal byte, 1 a code.
//
//	short run    0n b      b, n + 3 times
//	long run     1n b c    c, n + 16b + 19 times
//	long copy    2n b c    c + 16 bytes from n + 16b + 3 back
//	short copy   kn b      k bytes (3 to 15) from n + 16b + 3 back
//
// The encoders never emit a copy longer than its distance, because the 1992
// decoder copies with memcpy. The decoder accepts one.
package rdc

const (
	maxBlock   = 16384
	groupItems = 16

	// The high nibble of a code's first byte.
	shortRun = 0
	longRun  = 1
	longCopy = 2

	minLength   = 3
	minLongRun  = 19
	maxRun      = 4114
	minLongCopy = 16
	maxCopy     = 271
	minDistance = 3
	maxDistance = 4098
)

// spread returns eight copies of b.
func spread(b byte) uint64 { return uint64(b) * 0x0101010101010101 }
