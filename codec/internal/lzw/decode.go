package lzw

import (
	"encoding/binary"
	"sync"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
)

const (
	// textStart is where the output begins in blockDecoder.text.
	textStart = 256
	// textSpan covers any offset in the text, so that masks replace bounds checks.
	textSpan = 1 << 15
	stride   = 16
)

// blockDecoder decodes as LZ77 does: every string of the table has already
// appeared in the output, so a code is one copy.
type blockDecoder struct {
	// strings holds for each code a length << 16 and an offset in text.
	strings [maxCodes]uint32
	// text is the 256 single bytes, then the output.
	text [textSpan + stride]byte
}

var decoders = sync.Pool{New: func() any {
	t := new(blockDecoder)
	for b := range 256 {
		t.text[b] = byte(b)
		t.strings[b] = 1<<16 | uint32(b)
	}
	return t
}}

// Decode decodes the block src into dst and returns the plain length.
func Decode(dst, src []byte) (int, error) {
	t := decoders.Get().(*blockDecoder)
	defer decoders.Put(t)
	end, err := t.decode(src, textStart+uint(min(len(dst), MaxPlain)))
	if err != nil {
		return 0, err
	}
	return copy(dst, t.text[textStart:end]), nil
}

// decode fills t.text up to limit at most, and returns where the output ends.
func (t *blockDecoder) decode(src []byte, limit uint) (uint, error) {
	// next is the entry that the coming code starts to define.
	at := position{out: textStart, width: minWidth, next: firstEntry}
	for {
		at = t.decodeCommon(src, at, limit)
		if at.next == 1<<at.width && at.width < maxWidth {
			at.width++
			continue
		}
		offset := int(at.bit / 8)
		if at.bit+at.width > uint(len(src))*8 {
			return 0, fault.At(len(src), fault.Truncated)
		}
		var window [4]byte
		copy(window[:], src[offset:])
		rest := binary.BigEndian.Uint32(window[:]) << (at.bit % 8)
		code := uint(rest >> (32 - at.width))
		at.bit += at.width
		switch {
		case code == endCode:
			if uint(len(src))*8-at.bit >= 8 || rest<<at.width != 0 {
				return 0, fault.At(int(at.bit/8), fault.Trailing)
			}
			return at.out, nil
		case code == clearCode:
			at.width, at.next = minWidth, firstEntry
			continue
		case code >= at.next:
			return 0, fault.At(offset, undefinedCode)
		}
		from, n := uint(uint16(t.strings[code])), uint(t.strings[code]>>16)
		if at.out+n > limit {
			return 0, fault.At(offset, fault.TooLong)
		}
		// The newest entry ends with the first byte of this very copy.
		copy(t.text[at.out:], t.text[from:from+n-1])
		t.text[at.out+n-1] = t.text[from+n-1]
		if at.next < maxCodes {
			t.strings[at.next] = uint32((n+1)<<16 | at.out)
			at.next++
		}
		at.out += n
	}
}

// position is the decoder's place in its input, its output and its table.
type position struct{ bit, out, width, next uint }

// decodeCommon decodes until the width changes or a code needs care: a control
// code, a bad one, or one near the end of either buffer.
func (t *blockDecoder) decodeCommon(src []byte, at position, limit uint) position {
	bit, out, width, next := at.bit, at.out, at.width, at.next
	for stop := uint(1) << width; next < stop; next++ {
		i := bit / 8
		if i+4 > uint(len(src)) {
			break
		}
		code := uint(binary.BigEndian.Uint32(src[i:i+4:i+4]) << (bit % 8) >> (-width % 32))
		entry := t.strings[code%maxCodes]
		from, n := uint(entry%textSpan), uint(entry>>16)
		if code >= next || n == 0 || out+n > limit {
			break
		}
		to := out % textSpan
		*(*[stride]byte)(t.text[to:]) = [stride]byte(t.text[from:])
		if n > stride || code == next-1 {
			for i := uint(stride); i < n; i += stride {
				*(*[stride]byte)(t.text[(to+i)%textSpan:]) = [stride]byte(t.text[(from+i)%textSpan:])
			}
			t.text[(to+n-1)%textSpan] = t.text[(from+n-1)%textSpan]
		}
		t.strings[next%maxCodes] = uint32((n+1)<<16 | out)
		out += n
		bit += width
	}
	return position{bit, out, width, next}
}
