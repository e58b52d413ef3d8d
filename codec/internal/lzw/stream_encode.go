package lzw

import "slices"

const (
	// checkInterval is how many input bytes pass between looks at the ratio.
	checkInterval = 100
	firstRatio    = 100
)

// StreamEncoder codes a stream of any length, exactly as the 1989 and 1990
// programs do.
type StreamEncoder struct {
	rules
	table       dictionary
	width, next uint
	prefix      node
	started     bool

	buf  []byte // the output of the call in progress
	bits bitWriter

	// The growing variant clears a full table when the ratio gets worse.
	in, out           int64 // bytes since the last clear
	checkpoint, ratio int64
}

// NewStreamEncoder returns an encoder at the start of a stream.
func NewStreamEncoder(v Variant) *StreamEncoder {
	e := &StreamEncoder{rules: v.rules(), checkpoint: checkInterval}
	e.restart()
	return e
}

func (e *StreamEncoder) restart() {
	e.table.reset()
	e.width, e.next = e.firstWidth, e.firstEntry
	e.in, e.out, e.ratio = 0, 0, firstRatio
}

// Append codes src and appends the finished bytes to dst.
func (e *StreamEncoder) Append(dst, src []byte) []byte {
	if len(src) == 0 {
		return dst
	}
	if !e.started {
		e.started, e.prefix, src = true, root(src[0]), src[1:]
	}
	// Each byte costs at most a code, and a rare clear code fits in what 16 bits leave.
	e.reserve(dst, 2*len(src))
	prefix, counted := e.prefix, 0
bytes:
	for i, b := range src {
		slot := home(prefix, b)
		for ; e.table.isUsed(slot); slot = (slot + 1) % slots {
			if e.table.keys[slot%slots] == key(prefix, b) {
				prefix = slot
				continue bytes
			}
		}
		if e.next < e.entryLimit {
			e.table.add(slot, key(prefix, b), int(e.next))
			e.next++
		}
		e.emit(uint(e.table.codes[prefix]))
		prefix = root(b)
		if e.next == 1<<e.width {
			e.in += int64(i + 1 - counted)
			counted = i + 1
			e.outgrow()
		}
	}
	e.in += int64(len(src) - counted)
	e.prefix = prefix
	return e.buf[:e.bits.end]
}

// outgrow deals with a table that is full at the present width, which the fixed
// variant's never is.
func (e *StreamEncoder) outgrow() {
	if e.width < e.Bits {
		e.width++
		return
	}
	if e.in <= e.checkpoint {
		return
	}
	if ratio := e.out * 100 / e.in; ratio > e.ratio {
		e.emit(clearCode)
		e.restart()
	} else {
		e.ratio = ratio
	}
	e.checkpoint = e.in + checkInterval
}

// Finish appends the end of the stream to dst.
func (e *StreamEncoder) Finish(dst []byte) []byte {
	e.reserve(dst, 0)
	if e.started {
		e.emit(uint(e.table.codes[e.prefix]))
		// The decoder counts an entry for this code too.
		if e.next+1 == 1<<e.width && e.width < e.Bits {
			e.width++
		}
	}
	e.emit(e.endCode)
	for range e.padding {
		e.emit(0)
	}
	return e.buf[:e.bits.end]
}

// reserve makes room after dst for n bytes, a few codes more and a word of slack.
func (e *StreamEncoder) reserve(dst []byte, n int) {
	e.buf = slices.Grow(dst, n+32)
	e.buf, e.bits.end = e.buf[:cap(e.buf)], len(dst)
}

func (e *StreamEncoder) emit(code uint) {
	e.out += int64(e.bits.held+e.width) / 8
	e.bits = e.bits.put(e.buf, uint64(code), e.width)
}
