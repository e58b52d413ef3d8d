package volume

// A block whose bytes an earlier file has, at any offset, becomes pieces of that
// file's blocks. Each anchor is noted with the last file that had it. One that
// is met again is a lead, which is checked, and then followed from block to block.

import (
	"bytes"
	"errors"
	"math"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/shift"
)

const (
	// Blocks before this one are not searched for anchors, which spares small files.
	firstAnchoredBlock = 4
	maxLeadsPerBatch   = 2
	maxMissed          = 12
	maxTrails          = 64
)

// lead says that a file's bytes are those of base, shift bytes further on.
type lead struct {
	base  ID
	shift int64
	// missed counts the blocks since one was last found along it.
	missed int
}

// trails are the leads that files being written have last followed.
type trails struct {
	mu     sync.Mutex
	byFile map[ID]lead
}

func (t *trails) get(id ID) (lead, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, ok := t.byFile[id]
	return l, ok
}

func (t *trails) set(id ID, l lead) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.byFile[id]; t.byFile == nil || !known && len(t.byFile) == maxTrails {
		t.byFile = map[ID]lead{}
	}
	t.byFile[id] = l
}

func (t *trails) drop(id ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byFile, id)
}

// followTrail gives pieces to the blocks that go on where the file's last ones were found.
func (v *Volume) followTrail(id ID, blocks batch, setting codec.Codec) {
	trail, ok := v.trails.get(id)
	if !ok || v.follow(id, trail, blocks, setting) {
		return
	}
	if trail.missed += len(blocks); trail.missed < maxMissed {
		v.trails.set(id, trail)
	} else {
		v.trails.drop(id)
	}
}

// followLeads does the same along the leads that coding has turned up.
func (v *Volume) followLeads(id ID, blocks batch, setting codec.Codec) {
	for i, leads := 0, 0; i < len(blocks) && leads < maxLeadsPerBatch; i++ {
		if b := &blocks[i]; b.lead.base != 0 && b.pieces == nil {
			v.follow(id, b.lead, blocks, setting)
			leads++
		}
	}
}

// isNew reports whether a block that has been coded would take room of its own.
func (b *pendingBlock) isNew() bool {
	return len(b.plain) > 0 && b.pieces == nil && !b.prepared.Shared()
}

// leadOf returns no base unless the file that last had a block's anchor has all of the block.
func (v *Volume) leadOf(b *pendingBlock) (found lead) {
	// Nothing is lost but room if anything here fails.
	_ = v.store.View(func(view *blockstore.View) error {
		seen, ok := parseSighting(view.Note(b.anchor.Key))
		start := seen.offset - int64(b.anchor.Offset)
		if !ok || start < 0 {
			return nil
		}
		earlier := newBlockBuffer()
		defer blockBuffers.Put(earlier)
		for _, base := range seen.bases(view) {
			if _, err := readStored(view, base, start, earlier[:len(b.plain)]); err == nil && bytes.Equal(earlier[:len(b.plain)], b.plain) {
				found = lead{base: base, shift: start - b.n*blockSize}
				break
			}
		}
		return nil
	})
	return found
}

// readStored reads what a file's slots hold on this disk, whatever its size, and returns those slots.
func readStored(view *blockstore.View, id ID, offset int64, dst []byte) ([]catalog.Slot, error) {
	tree, err := treeOf(view, id)
	if err != nil {
		return nil, err
	}
	slots, err := tree.SlotRun(id.ino(), offset/blockSize, catalog.BlockCount(offset+int64(len(dst))))
	if err != nil {
		return nil, err
	}
	var plan readPlan
	for i, part := range partsOf(offset, dst) {
		if slots[i].Lost != 0 {
			return nil, errLost
		}
		plan.add(&slots[i], part, catalog.AllPages)
	}
	_, err = plan.run(view.Local())
	return slots, err
}

var windows = sync.Pool{New: func() any { return new([(blocksPerBatch+1)*blockSize + 2*shift.Reach]byte) }}

// follow gives pieces to the blocks that lie along a lead, and reports whether any do.
func (v *Volume) follow(id ID, l lead, blocks batch, setting codec.Codec) (found bool) {
	// Nothing is lost but room if anything here fails.
	_ = v.store.View(func(view *blockstore.View) error {
		f := follower{view: view, base: l.base, setting: setting, walk: shift.Walk{Shift: l.shift}, sharable: map[blockstore.BlockID]bool{}}
		for rest := blocks; len(rest) > 0; {
			n := 1
			for n < len(rest) && rest[n].n == rest[0].n+int64(n) && n < blocksPerBatch {
				n++
			}
			f.followRun(rest[:n])
			rest = rest[n:]
		}
		if found = f.found; found {
			v.trails.set(id, lead{base: l.base, shift: f.walk.Shift})
		}
		return nil
	})
	return found
}

type follower struct {
	view     *blockstore.View
	base     ID
	setting  codec.Codec
	walk     shift.Walk
	sharable map[blockstore.BlockID]bool
	found    bool
}

func (f *follower) followRun(run batch) {
	first := run[0].n * blockSize
	if first > math.MaxInt64/4 {
		return
	}
	buffer := windows.Get().(*[(blocksPerBatch+1)*blockSize + 2*shift.Reach]byte)
	defer windows.Put(buffer)
	start := max(first+f.walk.Shift-shift.Reach, 0) / blockSize * blockSize
	end := first + f.walk.Shift + int64(len(run))*blockSize + shift.Reach
	if end <= start {
		return
	}
	window := buffer[:min(end-start, int64(len(buffer)))]
	slots, err := readStored(f.view, f.base, start, window)
	for i := 0; i < len(run) && err == nil; i++ {
		b := &run[i]
		plain := trimZeros(b.plain)
		if len(plain) == 0 || b.pieces != nil || b.prepared.Shared() {
			continue
		}
		at, found := f.walk.Find(plain, b.n*blockSize, window, start)
		if !found {
			continue
		}
		// Its last zeros come from the base too, or they would be a piece of their own when it is next shifted.
		length := len(plain)
		if whole := window[at:min(at+blockSize, len(window))]; len(trimZeros(whole)) == length {
			length = len(whole)
		}
		if slot := catalog.SlotOf(piecesOf(slots, at, length), 0); len(slot.Pieces) <= catalog.MaxPieces && f.mayShare(&slot) {
			b.pieces, f.found = &slot, true
		}
	}
}

// piecesOf returns the pieces for some bytes of consecutive slots.
func piecesOf(slots []catalog.Slot, start, length int) []catalog.Piece {
	pieces := make([]catalog.Piece, 0, catalog.MaxPieces)
	for end := start + length; start < end; {
		within := start % blockSize
		n := min(end-start, blockSize-within)
		pieces = slots[start/blockSize].AppendRange(pieces, within, within+n)
		start += n
	}
	return pieces
}

func (f *follower) mayShare(slot *catalog.Slot) bool {
	for block := range slot.Blocks() {
		may, known := f.sharable[block.ID]
		if !known {
			may = f.view.Sharable(block.ID, f.setting)
			f.sharable[block.ID] = may
		}
		if !may {
			return false
		}
	}
	return true
}

// errBaseGone says that a block which was to be shared has been freed since it was found.
var errBaseGone = errors.New("the earlier data is gone")
