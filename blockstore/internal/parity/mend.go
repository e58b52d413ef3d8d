package parity

import (
	"encoding/binary"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Sidecar is what could be read of a segment's parity.
type Sidecar struct {
	Length int // of the segment that it covers
	Salt   crypt.Salt
	// Damaged says that the sidecar should be made again. It may still heal.
	Damaged bool

	layout
	table  [][]byte // the checksums on each of its pages; nil where both copies are lost
	parity [][]byte // nil for a page that is lost
}

// Parse reads a sidecar, and returns nil if no page of its table is left.
func Parse(file []byte, seed disk.Seed) *Sidecar {
	var s *Sidecar
	intact := 0
	for n := range len(file) / pageSize {
		page := part(file, n, pageSize)
		length, number := int(binary.LittleEndian.Uint32(page[4:])), int(binary.LittleEndian.Uint32(page[8:]))
		if string(page[:4]) != magic || binary.LittleEndian.Uint32(page[pageSize-4:]) != seed.Sum(page[:pageSize-4]) ||
			length <= 0 || length > MaxLength {
			continue
		}
		if s == nil {
			s = &Sidecar{Length: length, Salt: crypt.Salt(page[12:]), layout: layoutOf(length)}
			s.table = make([][]byte, s.tablePages)
		}
		inPlace := n == number || n == number+s.tablePages+s.parityPages()
		if length == s.Length && crypt.Salt(page[12:]) == s.Salt && number < s.tablePages && inPlace {
			s.table[number] = page[tableHeaderSize:]
			intact++
		}
	}
	if s == nil {
		return nil
	}
	s.parity = make([][]byte, s.parityPages())
	for n := range s.parity {
		if page := part(file, s.tablePages+n, pageSize); s.passes(s.pages+n, page) {
			s.parity[n] = page
			intact++
		}
	}
	s.Damaged = intact*pageSize != s.size || len(file) != s.size
	return s
}

func (s *Sidecar) passes(n int, page []byte) bool {
	sums := s.table[n/sumsPerPage]
	return sums != nil && binary.LittleEndian.Uint32(sums[n%sumsPerPage*4:]) == sumOf(page)
}

// Mend heals a segment of the sidecar's Length in memory. It returns the pages
// that it has changed, in order, and the count of those that stay damaged.
func (s *Sidecar) Mend(segment []byte) (mended []int, lost int) {
	damaged := make([][]int, s.columns)
	for n := range s.pages {
		if !s.passes(n, part(segment, n, pageSize)) {
			damaged[n%s.columns] = append(damaged[n%s.columns], n)
		}
	}
	for column, pages := range damaged {
		if len(pages) > 0 && s.mendColumn(segment, column, pages) {
			mended = append(mended, pages...)
		} else {
			lost += len(pages)
		}
	}
	slices.Sort(mended)
	return mended, lost
}

func (s *Sidecar) mendColumn(segment []byte, column int, damaged []int) bool {
	if len(damaged) > s.rows {
		return false
	}
	shards, zeros := make([][]byte, maxDataRows+s.rows), make([]byte, pageSize)
	for row := range maxDataRows {
		if n := row*s.columns + column; n >= s.pages {
			shards[row] = zeros
		} else if !slices.Contains(damaged, n) {
			shards[row] = part(segment, n, pageSize)
		}
	}
	for row := range s.rows {
		shards[maxDataRows+row] = s.parity[row*s.columns+column]
	}
	coder, err := s.coder()
	if err != nil || coder.ReconstructData(shards) != nil ||
		slices.ContainsFunc(damaged, func(n int) bool { return !s.passes(n, shards[n/s.columns]) }) {
		return false
	}
	for _, n := range damaged {
		copy(segment[n*pageSize:], shards[n/s.columns])
	}
	return true
}
