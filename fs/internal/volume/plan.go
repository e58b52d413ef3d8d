package volume

import (
	"iter"
	"sync/atomic"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// part is the bytes of a buffer that fall into one slot, from that slot's byte start on.
type part struct {
	start int
	data  []byte
}

// partsOf cuts a buffer that stands for a file's bytes from offset on.
func partsOf(offset int64, buffer []byte) iter.Seq2[int, part] {
	return func(yield func(int, part) bool) {
		for i, start, rest := 0, int(offset%blockSize), buffer; len(rest) > 0; i, start = i+1, 0 {
			length := min(len(rest), blockSize-start)
			if !yield(i, part{start, rest[:length]}) {
				return
			}
			rest = rest[length:]
		}
	}
}

// readPlan is the stretches of blocks that fill a buffer, in order.
type readPlan struct{ extents []blockstore.Extent }

// add fills the next part from a slot. It reads no block that only other pages than those need.
func (p *readPlan) add(slot *catalog.Slot, part part, pages catalog.Pages) {
	end := part.start + len(part.data)
	if len(slot.Pieces) == 0 && pages != 0 {
		p.append(slot.Block, part.start, part.data)
		return
	}
	var room [catalog.MaxPieces]catalog.Piece
	at := part.start
	for _, piece := range slot.AppendRange(room[:0], part.start, end) {
		if catalog.PagesTouched(at, at+piece.Length)&pages == 0 {
			piece.Block = blockstore.Ref{}
		}
		p.append(piece.Block, piece.Offset, part.data[at-part.start:][:piece.Length])
		at += piece.Length
	}
}

// append joins the end of a block in one slot to its start in the slot before, so that it is decoded once.
func (p *readPlan) append(block blockstore.Ref, start int, data []byte) {
	if n := len(p.extents) - 1; n >= 0 && block.ID != 0 {
		if last := &p.extents[n]; last.Block.ID == block.ID && last.Start+len(last.Data) == start {
			last.Data = last.Data[:len(last.Data)+len(data)]
			return
		}
	}
	p.extents = append(p.extents, blockstore.Extent{Block: block, Start: start, Data: data})
}

// run reads with the help of idle cores. If it fails, it returns where in the buffer.
func (p *readPlan) run(view *blockstore.View) (failedAt int, err error) {
	var failed atomic.Int32
	extents := p.extents
	err = withIdleCores((len(extents)+blocksPerWorker-1)/blocksPerWorker, func(i int) error {
		start := i * blocksPerWorker
		done, err := view.ReadExtents(extents[start:min(start+blocksPerWorker, len(extents))])
		if err != nil {
			failed.Store(int32(start + done))
		}
		return err
	})
	for _, e := range extents[:failed.Load()] {
		failedAt += len(e.Data)
	}
	return failedAt, err
}
