package volume

import (
	"encoding/binary"
	"math"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// sighting is what is noted of an anchor.
type sighting struct {
	epoch  catalog.SnapshotID
	ino    catalog.Ino
	offset int64
}

func (s sighting) encode() []byte {
	return binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(nil, uint64(s.epoch)), uint64(s.ino)), uint64(s.offset))
}

func parseSighting(note []byte) (s sighting, ok bool) {
	var numbers [3]uint64
	for i := range numbers {
		number, n := binary.Uvarint(note)
		if n <= 0 {
			return s, false
		}
		numbers[i], note = number, note[n:]
	}
	s = sighting{catalog.SnapshotID(numbers[0]), catalog.Ino(numbers[1]), int64(numbers[2])}
	return s, s.epoch < catalog.Undying && s.ino < catalog.MaxIno && numbers[2] < math.MaxInt64/2
}

// bases returns where the file may still be as it was: in the next snapshot, and in the live tree.
func (s sighting) bases(view *blockstore.View) []ID {
	if next, ok := catalog.NewTree(view, catalog.Live).FirstSnapshotFrom(s.epoch); ok {
		return []ID{makeID(next, s.ino), ID(s.ino)}
	}
	return []ID{ID(s.ino)}
}

func (b *pendingBlock) noteAnchor(tx *catalog.Tx, ino catalog.Ino) {
	if b.anchored {
		tx.Store.PutNote(b.anchor.Key, sighting{tx.State.Epoch(), ino, b.n*blockSize + int64(b.anchor.Offset)}.encode())
	}
}

// isStale reports whether a note is of a file that no tree has any more.
func isStale(view *blockstore.View, note []byte) bool {
	seen, ok := parseSighting(note)
	if !ok {
		return true
	}
	for _, base := range seen.bases(view) {
		if slot, err := catalog.NewTree(view, base.snapshot()).Slot(base.ino(), seen.offset/blockSize); err != nil || !slot.IsHole() {
			return false
		}
	}
	return true
}
