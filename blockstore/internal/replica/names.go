package replica

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	// MarkerName is the object that says what the place is.
	MarkerName = "rdcfs-remote"

	manifestsPrefix = "manifests/"
	claimsPrefix    = "claims/"
	unusedPrefix    = "unused/"
	journalPrefix   = "journal/"
	// SegmentsPrefix starts the names of the segments, which sort by their numbers.
	SegmentsPrefix = "segments/"
)

var storeID = regexp.MustCompile(`^[0-9a-f]{32}$`)

// ownName matches what a push may leave, also under the name of a file that was cut off.
var ownName = regexp.MustCompile(`^(` + strings.NewReplacer("N", "[0-9a-f]{16}", "SALT", "[0-9a-f]{32}").Replace(
	`manifests/N|claims/N-SALT|unused/SALT-N|journal/N-SALT\.(logs|checkpoint\.\d+)|segments/[0-9a-f]{9}/[0-9a-f]{3}-SALT-[0-9a-f]+`,
) + `)(\.\w{8}\.tmp)?$`)

func manifestName(number uint64) string { return fmt.Sprintf("%s%016x", manifestsPrefix, number) }

func manifestNumber(name string) (uint64, bool) {
	number, err := strconv.ParseUint(strings.TrimPrefix(name, manifestsPrefix), 16, 63)
	return number, err == nil && name == manifestName(number)
}

// SegmentsFrom returns what comes just before the name of a segment, and after those of lower ones.
func SegmentsFrom(id segment.ID) string {
	// A directory then holds at most 4,096.
	return fmt.Sprintf("%s%09x/%03x", SegmentsPrefix, uint64(id)>>12, uint64(id)&0xfff)
}

// SegmentName cannot recur with other bytes: a copy of the store that shares a
// segment's salt has the same bytes, up to its own length.
func SegmentName(id segment.ID, salt crypt.Salt, length int) string {
	return fmt.Sprintf("%s-%x-%x", SegmentsFrom(id), salt[:], length)
}

// SegmentOf returns the segment that a name is of, or 0.
func SegmentOf(name string) segment.ID {
	digits, _, _ := strings.Cut(strings.TrimPrefix(name, SegmentsPrefix), "-")
	id, err := strconv.ParseUint(strings.Replace(digits, "/", "", 1), 16, 48)
	if err != nil || !strings.HasPrefix(name, SegmentsFrom(segment.ID(id))+"-") {
		return 0
	}
	return segment.ID(id)
}

func (c Checkpoint) parts() int64 { return (c.Size + c.PartSize - 1) / c.PartSize }

func (c Checkpoint) partName(n int64) string {
	return fmt.Sprintf("%s%016x-%x.checkpoint.%d", journalPrefix, c.Seq, c.Upload[:], n)
}

func (b Bundle) name() string {
	return fmt.Sprintf("%s%016x-%x.logs", journalPrefix, b.First, b.Upload[:])
}

// JournalObjects returns the size of each object of the journal, by its name.
func (m *Manifest) JournalObjects() map[string]int64 {
	objects := map[string]int64{}
	for n := range m.Checkpoint.parts() {
		objects[m.Checkpoint.partName(n)] = min(m.Checkpoint.PartSize, m.Checkpoint.Size-n*m.Checkpoint.PartSize)
	}
	for _, b := range m.Bundles {
		objects[b.name()] = b.Size
	}
	return objects
}
