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
	"github.com/klauspost/reedsolomon"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const (
	pageSize = disk.PageSize

	magic           = "RDCP"
	tableHeaderSize = 28
	sumsPerPage     = (pageSize - tableHeaderSize - 4) / 4

	fullColumns, fullRows = 16, 4
	// Each column is coded as if it had this many pages, of which those past its end are zeros.
	maxDataRows = 192

	// MaxLength is the most that a sidecar covers.
	MaxLength = 128 << 20
)

// layout is the shape of a sidecar, which the segment's length decides.
type layout struct {
	pages, columns   int
	rows             int // of parity
	tablePages, size int
}

func divideUp(a, b int) int { return (a + b - 1) / b }

func layoutOf(length int) layout {
	l := layout{pages: divideUp(length, pageSize)}
	// A column has 128 to maxDataRows pages, unless there is only one.
	l.columns = max(min(l.pages/128, fullColumns), divideUp(l.pages, maxDataRows))
	l.rows = min(max(l.pages/16, 2), fullRows)
	l.tablePages = divideUp(l.pages+l.parityPages(), sumsPerPage)
	l.size = (2*l.tablePages + l.parityPages()) * pageSize
	return l
}

func (l layout) parityPages() int { return l.rows * l.columns }

func (l layout) coder() (reedsolomon.Encoder, error) {
	return reedsolomon.New(maxDataRows, l.rows,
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
	s := newStream(layoutOf(len(segment)))
	s.Write(segment)
	return s.Sidecar(salt, seed)
}
