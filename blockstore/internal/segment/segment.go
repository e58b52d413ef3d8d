// Package segment keeps coded blocks in append-only files.
package segment

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const (
	// TargetSize is the size at which a segment is sealed. It is small enough
	// that one can be compacted within the reserve of a full disk.
	TargetSize = 8 << 20

	suffix       = ".seg"
	paritySuffix = ".par"
)

// ID numbers a segment, from 1.
type ID uint64

// String returns the name of the segment's file.
func (id ID) String() string { return fmt.Sprintf("%012x%s", uint64(id), suffix) }

// ParityName returns the name of the segment's sidecar.
func (id ID) ParityName() string { return fmt.Sprintf("%012x%s", uint64(id), paritySuffix) }

// Place is where a record starts.
type Place struct {
	Segment ID
	Offset  uint32
}

// Listing is what a directory of segments holds, each in order.
type Listing struct {
	Segments, Sidecars []ID
	Unfinished         []string
}

// Last returns the highest number in use, or 0.
func (l Listing) Last() (last ID) {
	for _, ids := range [][]ID{l.Segments, l.Sidecars} {
		if len(ids) > 0 {
			last = max(last, ids[len(ids)-1])
		}
	}
	return last
}

// List reads a directory of segments.
func List(dir disk.Dir) (l Listing, err error) {
	names, err := dir.Names()
	for _, name := range names {
		digits, _, _ := strings.Cut(name, ".")
		switch n, err := strconv.ParseUint(digits, 16, 48); {
		case err != nil || len(digits) != 12 || digits != strings.ToLower(digits):
		case name[len(digits):] == suffix:
			l.Segments = append(l.Segments, ID(n))
		case name[len(digits):] == paritySuffix:
			l.Sidecars = append(l.Sidecars, ID(n))
		case strings.HasSuffix(name, disk.TempSuffix):
			l.Unfinished = append(l.Unfinished, name)
		}
	}
	return l, err
}
