package parity

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Stream makes a sidecar while its segment is written, and the bytes are in the processor's cache.
type Stream struct {
	shape  layout // of which only the columns and the rows count
	coder  reedsolomon.Encoder
	parity []byte
	sums   []uint32 // the last may be of a part of its page
	length int
	err    error
}

// NewStream returns a stream for a segment that is going to be full.
func NewStream() *Stream { return newStream(layout{columns: fullColumns, rows: fullRows}) }

func newStream(shape layout) *Stream {
	s := &Stream{shape: shape, parity: make([]byte, shape.parityPages()*pageSize)}
	s.coder, s.err = shape.coder()
	return s
}

// Length returns the bytes that have been written.
func (s *Stream) Length() int { return s.length }

// Write takes the segment's next bytes.
func (s *Stream) Write(data []byte) {
	rowSize := s.shape.columns * pageSize
	parts := make([][]byte, s.shape.rows)
	for len(data) > 0 && s.err == nil {
		within := s.length % rowSize
		n := min(len(data), rowSize-within)
		for row := range parts {
			parts[row] = s.parity[row*rowSize+within:][:n]
		}
		s.err = s.coder.EncodeIdx(data[:n], s.length/rowSize, parts)
		s.sum(data[:n])
		data = data[n:]
	}
}

func (s *Stream) sum(data []byte) {
	for len(data) > 0 {
		if s.length%pageSize == 0 {
			s.sums = append(s.sums, 0)
		}
		n, last := min(len(data), pageSize-s.length%pageSize), &s.sums[len(s.sums)-1]
		*last, data, s.length = disk.Seed(*last).Sum(data[:n]), data[n:], s.length+n
	}
}

// ErrOtherShape says that a segment has ended with a length for which its stream is of no use.
var ErrOtherShape = errors.New("the segment is not full")

// Sidecar ends the stream.
func (s *Stream) Sidecar(salt crypt.Salt, seed disk.Seed) ([]byte, error) {
	length := s.length
	l := layoutOf(length)
	if l.columns != s.shape.columns || l.rows != s.shape.rows {
		return nil, ErrOtherShape
	}
	s.sum(make([]byte, l.pages*pageSize-length))
	for page := range slices.Chunk(s.parity, pageSize) {
		s.sums = append(s.sums, sumOf(page))
	}
	table := make([]byte, l.tablePages*pageSize)
	for n := range l.tablePages {
		page := part(table, n, pageSize)
		filled := binary.LittleEndian.AppendUint32(append(page[:0], magic...), uint32(length))
		filled = append(binary.LittleEndian.AppendUint32(filled, uint32(n)), salt[:]...)
		for _, sum := range s.sums[n*sumsPerPage : min((n+1)*sumsPerPage, len(s.sums))] {
			filled = binary.LittleEndian.AppendUint32(filled, sum)
		}
		binary.LittleEndian.PutUint32(page[pageSize-4:], seed.Sum(page[:pageSize-4]))
	}
	return slices.Concat(table, s.parity, table), s.err
}
