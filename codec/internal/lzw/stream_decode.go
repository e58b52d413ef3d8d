package lzw

import (
	"encoding/binary"

	"github.com/rdcfs/rdcfs/codec/internal/fault"
	"github.com/rdcfs/rdcfs/codec/internal/input"
)

// pieceSize is the output after which Next returns.
const pieceSize = 64 << 10

// An entry is a string as a list of 8-byte words, last word first. The output
// of a stream does not last, so entries cannot point into it as a block's do.
type entry struct {
	tail   uint64 // the last 1 to 8 bytes
	rest   uint16 // the entry for the whole words before them
	length uint16
	first  byte
}

// StreamDecoder decodes a stream of any length.
type StreamDecoder struct {
	rules
	in   *input.Reader
	acc  uint64
	held uint // unread bits at the bottom of acc

	width    uint
	next     uint // the entry that the coming code starts to define
	previous uint // the last code, while the entry next-1 lacks its last byte
	pending  bool
	table    [maxCodes]entry
	piece    [pieceSize + maxCodes + 8]byte
}

// NewStreamDecoder returns a decoder at the start of a stream.
func NewStreamDecoder(in *input.Reader, v Variant) *StreamDecoder {
	d := &StreamDecoder{rules: v.rules(), in: in}
	d.width, d.next = d.firstWidth, d.firstEntry
	for b := range 256 {
		d.table[b] = entry{tail: uint64(b), length: 1, first: byte(b)}
	}
	return d
}

// Next returns more plain text, valid until the next call. The last piece comes
// with an error, which is io.EOF after a whole stream.
func (d *StreamDecoder) Next() ([]byte, error) {
	n := 0
	for n < pieceSize {
		if d.held < d.width {
			if err := d.refill(d.width); err != nil {
				return d.piece[:n], err
			}
		}
		d.held -= d.width
		code := uint(d.acc>>(d.held%64)) & (1<<(d.width%64) - 1)
		switch {
		case code == d.endCode:
			return d.piece[:n], d.finish()
		case code == clearCode && !d.Fixed:
			d.width, d.next, d.pending = d.firstWidth, d.firstEntry, false
			continue
		case code >= d.next:
			return d.piece[:n], fault.At(d.offset(d.held+d.width), undefinedCode)
		}
		d.define(code)

		e := &d.table[code%maxCodes]
		end := n + int(e.length)
		for at := n + int(e.length-1)&^7; ; at -= 8 {
			binary.LittleEndian.PutUint64(d.piece[at:], e.tail)
			if at == n {
				break
			}
			e = &d.table[e.rest%maxCodes]
		}
		n = end
	}
	return d.piece[:n], nil
}

// define completes the newest entry with the first byte of code, and starts the next.
func (d *StreamDecoder) define(code uint) {
	if d.pending {
		e, parent := &d.table[(d.next-1)%maxCodes], &d.table[d.previous%maxCodes]
		e.first = parent.first // before it is read: code may be this very entry
		last := uint64(d.table[code%maxCodes].first)
		if used := parent.length % 8; used == 0 {
			e.tail, e.rest = last, uint16(d.previous)
		} else {
			e.tail, e.rest = parent.tail|last<<(8*used), parent.rest
		}
		e.length = parent.length + 1
	}
	d.previous, d.pending = code, d.next < d.entryLimit
	if d.pending {
		if d.next++; d.next == 1<<(d.width%64) && d.width < d.Bits {
			d.width++
		}
	}
}

// refill reads until at least need bits are held.
func (d *StreamDecoder) refill(need uint) error {
	for d.held < need {
		p, err := d.in.Some(int(64-d.held) / 8)
		if err != nil {
			return d.in.Unexpected(err)
		}
		for _, b := range p {
			d.acc = d.acc<<8 | uint64(b)
		}
		d.held += 8 * uint(len(p))
	}
	return nil
}

// offset returns the place in the input of the first of the last n bits read.
func (d *StreamDecoder) offset(n uint) int64 { return d.in.Offset() - int64(n+7)/8 }

// finish checks the zero codes after the end code, less their partial last byte.
func (d *StreamDecoder) finish() error {
	want := d.held%8 + (d.padding*d.width-d.held%8)/8*8
	if err := d.refill(want); err != nil {
		return err
	}
	if d.acc<<(64-d.held) != 0 {
		return fault.At(d.offset(d.held), fault.Trailing)
	}
	if d.held > want {
		return fault.At(d.offset(d.held-want), fault.Trailing)
	}
	return d.in.End()
}
