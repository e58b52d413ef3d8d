package lzw

import "encoding/binary"

// bitWriter writes bits, most significant first. It is passed by value so that
// it stays in registers.
type bitWriter struct {
	acc  uint64
	held uint // bits at the bottom of acc that do not yet fill a byte: 0 to 7
	end  int  // whole bytes so far
}

// put writes the n bits of v, 1 to 56, to out, which needs 8 bytes after w.end.
func (w bitWriter) put(out []byte, v uint64, n uint) bitWriter {
	acc, held := w.acc<<(n%64)|v, w.held+n
	binary.BigEndian.PutUint64(out[w.end:], acc<<(-held%64))
	return bitWriter{acc, held % 8, w.end + int(held/8)}
}
