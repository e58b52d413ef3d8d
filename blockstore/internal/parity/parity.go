// Package parity makes and uses the Reed-Solomon sidecar of a segment.
//
// A segment is cut into pages of 4 KiB, which are dealt out to columns in turn.
// Each column has its own parity pages, and heals as many lost pages as it has
// of those. A full segment has 16 columns of 128 + 4 pages, so any 64 pages in
// a row heal. A checksum of each page says which are lost.
//
// The sidecar is a table of those checksums, the parity pages row by row, and
// the table again. Each page of the table stands alone. Numbers are little-endian.
//
//	0     magic   "RDCP"
//	4     uint32  the length of the segment that is covered
//	8     uint32  the number of this page in the table
//	12    the segment's salt
//	28    up to 1,016 CRC-32Cs: of the segment's pages, then of the parity pages
//	4092  uint32  checksum of the bytes above
package parity

import (
	"encoding/binary"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const (
	pageSize = disk.PageSize

	magic           = "RDCP"
	tableHeaderSize = 28
	sumsPerPage     = (pageSize - tableHeaderSize - 4) / 4

	// MaxLength is the most that a sidecar covers.
	MaxLength = 128 << 20
)

// layout is the shape of a sidecar, which the segment's length decides.
type layout struct {
	pages, columns   int
	dataRows, rows   int // rows counts the parity
	tablePages, size int
}

func divideUp(a, b int) int { return (a + b - 1) / b }

func layoutOf(length int) layout {
	l := layout{pages: divideUp(length, pageSize)}
	// A column has 128 to 192 pages, unless there is only one.
	l.columns = max(l.pages/128, divideUp(l.pages, 192))
	l.dataRows = divideUp(l.pages, l.columns)
	l.rows = min(max(l.pages/16, 2), 4)
	l.tablePages = divideUp(l.pages+l.parityPages(), sumsPerPage)
	l.size = (2*l.tablePages + l.parityPages()) * pageSize
	return l
}

func (l layout) parityPages() int { return l.rows * l.columns }

func (l layout) coder() (reedsolomon.Encoder, error) {
	return reedsolomon.New(l.dataRows, l.rows,
		reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
}

// Size returns the size of the sidecar for a segment of the given length.
func Size(length int) int {
	if length == 0 {
		return 0
	}
	return layoutOf(length).size
}

// part returns the nth stretch of data, filled up with zeros.
func part(data []byte, n, size int) []byte {
	if (n+1)*size <= len(data) {
		return data[n*size : (n+1)*size : (n+1)*size]
	}
	padded := make([]byte, size)
	copy(padded, data[min(n*size, len(data)):])
	return padded
}

func sumOf(page []byte) uint32 { return disk.Seed(0).Sum(page) }

// Make returns the sidecar of a segment that is not empty. The seed ties it to
// the store and the segment's name.
func Make(segment []byte, salt crypt.Salt, seed disk.Seed) ([]byte, error) {
	l := layoutOf(len(segment))
	sidecar := make([]byte, l.size)
	table, parity := sidecar[:l.tablePages*pageSize], sidecar[l.tablePages*pageSize:][:l.parityPages()*pageSize]
	rows := make([][]byte, 0, l.dataRows+l.rows)
	for row := range l.dataRows {
		rows = append(rows, part(segment, row, l.columns*pageSize))
	}
	coder, err := l.coder()
	if err == nil {
		err = coder.Encode(slices.AppendSeq(rows, slices.Chunk(parity, l.columns*pageSize)))
	}
	if err != nil {
		return nil, err
	}
	for n := range l.pages + l.parityPages() {
		var page []byte
		if n < l.pages {
			page = part(segment, n, pageSize)
		} else {
			page = part(parity, n-l.pages, pageSize)
		}
		binary.LittleEndian.PutUint32(table[n/sumsPerPage*pageSize+tableHeaderSize+n%sumsPerPage*4:], sumOf(page))
	}
	for n := range l.tablePages {
		page := part(table, n, pageSize)
		header := binary.LittleEndian.AppendUint32(append(page[:0], magic...), uint32(len(segment)))
		copy(page[len(binary.LittleEndian.AppendUint32(header, uint32(n))):], salt[:])
		binary.LittleEndian.PutUint32(page[pageSize-4:], seed.Sum(page[:pageSize-4]))
	}
	copy(sidecar[l.size-len(table):], table)
	return sidecar, nil
}
