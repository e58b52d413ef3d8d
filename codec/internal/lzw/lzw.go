// Package lzw is the LZW of Mark Nelson (Dr. Dobb's Journal, October 1989) and
// of Shawn Regan's revision (1990). Codes are packed most significant bit first.
//
//	             bytes   clear   end       entries        width
//	fixed        0-255   -       2^B - 1   256 .. 2^B-2   B
//	growing      0-255   256     257       258 .. 2^B-1   9 .. B
//
// A block is the growing code with B = 14, padded with zero bits to a whole byte.
package lzw

const (
	clearCode  = 256
	endCode    = 257
	firstEntry = 258

	minWidth = 9
	maxWidth = 14
	maxCodes = 1 << maxWidth

	// MaxPlain is the longest plain text of a block: 16 KiB, and room for the
	// escapes that RLW adds.
	MaxPlain = 16384 + 64

	undefinedCode = "a code that is not in the table"
)

// Variant is one of the stream formats.
type Variant struct {
	Fixed bool // Nelson's fixed width, and not Regan's growing one
	Bits  uint // B, from 12 to 14
}

// rules are the numbers in which the variants differ.
type rules struct {
	Variant
	firstWidth uint
	firstEntry uint
	entryLimit uint // one more than the last entry
	endCode    uint
	padding    uint // zero codes after the end code
}

func (v Variant) rules() rules {
	if v.Fixed {
		top := uint(1)<<v.Bits - 1
		return rules{Variant: v, firstWidth: v.Bits, firstEntry: 256, entryLimit: top, endCode: top, padding: 1}
	}
	return rules{Variant: v, firstWidth: minWidth, firstEntry: firstEntry, entryLimit: 1 << v.Bits, endCode: endCode, padding: 3}
}
