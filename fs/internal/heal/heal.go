// Package heal mends the damaged blocks of a file from a good copy of that file.
//
// Writing the copy heals the blocks that it has at the same places. A shifted or
// patched file has pieces of other blocks, and those are put together here.
package heal

import (
	"context"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Volume has both files.
type Volume interface {
	Store() *blockstore.Store
	Read(id volume.ID, offset int64, dst []byte) (int, error)
}

// maxDrafts bounds the memory for blocks whose pieces lie far apart.
const maxDrafts = 1024

type healer struct {
	v      Volume
	view   *blockstore.View
	good   volume.ID
	drafts map[blockstore.BlockID][]byte
	sound  blockstore.BlockID // the last that needed nothing more
}

// Pieces heals each damaged block of a live file whose bytes another file has, for
// all that share it. A block's own hash decides, so a wrong copy changes nothing.
func Pieces(ctx context.Context, v Volume, damaged, good volume.ID) error {
	return v.Store().View(func(view *blockstore.View) (failure error) {
		h := healer{v: v, view: view, good: good, drafts: map[blockstore.BlockID][]byte{}}
		err := catalog.NewTree(view, catalog.Live).EachSlot(catalog.Ino(damaged), 0, catalog.NoEnd, func(slot catalog.PlacedSlot) bool {
			if failure = ctx.Err(); failure == nil {
				failure = h.healSlot(&slot)
			}
			return failure == nil
		})
		if err != nil {
			return err
		}
		return failure
	})
}

func (h *healer) healSlot(slot *catalog.PlacedSlot) error {
	position := slot.N * codec.BlockSize
	for _, piece := range slot.Pieces {
		if err := h.healPiece(piece, position); err != nil {
			return err
		}
		position += int64(piece.Length)
	}
	return nil
}

func (h *healer) healPiece(piece catalog.Piece, position int64) error {
	id := piece.Block.ID
	if id == 0 || id == h.sound {
		return nil
	}
	// A block that the index has lost has no hash to go by.
	if info, unknown := h.view.BlockInfo(id); unknown == nil && !h.view.Sharable(id, info.Setting) {
		return h.tryDraft(info, piece, position)
	}
	h.sound = id
	return nil
}

func (h *healer) tryDraft(info blockstore.BlockInfo, piece catalog.Piece, position int64) error {
	id := piece.Block.ID
	start, end := piece.Offset, piece.Offset+piece.Length
	if h.drafts[id] == nil {
		if len(h.drafts) == maxDrafts {
			clear(h.drafts)
		}
		// The rest of the block most likely lies on either side of the piece.
		h.drafts[id], start, end = make([]byte, codec.BlockSize), int(max(int64(start)-position, 0)), codec.BlockSize
	}
	if _, err := h.v.Read(h.good, position+int64(start-piece.Offset), h.drafts[id][start:end]); err != nil {
		return err
	}
	var draft blockstore.Prepared
	defer draft.Discard()
	if err := h.v.Store().Prepare(&draft, h.drafts[id][:info.PlainSize], info.Setting); err != nil || !draft.Shared() {
		return err
	}
	return h.v.Store().Update(func(tx *blockstore.Tx) error {
		ref, err := tx.PutBlock(&draft)
		if err != nil {
			return err
		} else if ref.ID == id {
			h.sound = id
			delete(h.drafts, id)
		}
		return tx.ReleaseBlock(ref.ID)
	})
}
