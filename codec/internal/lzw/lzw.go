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
	trailingData  = "data after the end code"
)
