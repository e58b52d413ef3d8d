package volume

import (
	"context"
	"errors"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Recode sets a regular file's codec and recodes the blocks that have another,
// while the file stays in use. It changes none of the times. It reports each
// step in bytes of the file, and leaves damaged blocks as they are, with an error.
//
// A block is recoded as it is, whichever pieces of it the file has. So all that
// shared it come to share the new one.
func (v *Volume) Recode(ctx context.Context, id ID, setting codec.Codec, progress func(recoded, skipped int64)) error {
	if err := v.SetCodec(id, setting); err != nil {
		return err
	}
	defer v.AttrChanged(id)
	r := recoder{v: v, id: id, setting: setting}
	for r.next != catalog.NoEnd {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := r.step(progress); err != nil {
			return err
		}
	}
	return r.damage
}

type recoder struct {
	v       *Volume
	id      ID
	setting codec.Codec
	next    int64 // the first slot that is not done
	damage  error
}

// recodeRound is one try at some slots.
type recodeRound struct {
	end     int64
	old     []blockstore.BlockID
	blocks  batch // in the same order
	damaged []blockstore.BlockID
	buffers []*[blockSize]byte

	recoded, skipped int64
}

func (r *recoder) step(progress func(recoded, skipped int64)) error {
	// An overwrite or a repack may give a slot other blocks meanwhile, so it takes rounds until none is left.
	for first := true; ; first = false {
		var round recodeRound
		done, err := r.run(&round)
		if first && err == nil {
			progress(round.recoded, round.skipped)
		}
		if done {
			r.next = round.end
		}
		if round.release(); done || err != nil {
			return err
		}
	}
}

// run reads and codes with the file unlocked.
func (r *recoder) run(round *recodeRound) (done bool, err error) {
	err = whileBlocksVanish(func() error {
		round.release()
		return r.v.read(r.id, func(tree *catalog.Tree) error { return r.plan(round, tree) })
	})
	if err != nil || len(round.blocks) == 0 {
		return true, err
	}
	if err := r.v.checkRoom(int64(len(round.blocks)) * blockSize); err != nil {
		return false, err
	}
	err = coders.start(len(round.blocks), func(i int) error {
		return r.v.store.Prepare(&round.blocks[i].prepared, round.blocks[i].plain, r.setting)
	}).wait()
	if err != nil {
		return false, err
	}
	err = r.v.edit(r.id, func(*file, *Attr) error {
		return r.v.change(r.id, func(tx *catalog.Tx, n *catalog.Inode) (err error) {
			done, err = r.swap(round, tx, n)
			return err
		})
	})
	return done, err
}

// plan reads the blocks to recode among the next slots.
func (r *recoder) plan(round *recodeRound, tree *catalog.Tree) error {
	slots, err := tree.Slots(r.id.ino(), r.next, catalog.NoEnd, blocksPerBatch)
	if round.end = catalog.NoEnd; len(slots) == blocksPerBatch {
		round.end = slots[len(slots)-1].N + 1
	}
	for _, slot := range slots {
		for _, piece := range slot.AppendRange(nil, 0, blockSize) {
			if piece.Block.ID == 0 {
				continue
			}
			if err := r.add(round, tree.Blocks(), piece); errors.Is(err, blockstore.ErrDamaged) {
				r.v.reportDamage(r.id, slot.N, err)
				r.damage, round.damaged = err, append(round.damaged, piece.Block.ID)
			} else if err != nil {
				return err
			}
		}
	}
	return err
}

func (r *recoder) add(round *recodeRound, view *blockstore.View, piece catalog.Piece) error {
	info, err := view.BlockInfo(piece.Block.ID)
	if err != nil {
		return err
	}
	length := int64(min(max(info.PlainSize-piece.Offset, 0), piece.Length))
	if info.Setting == r.setting {
		round.skipped += length
		return nil
	}
	if !slices.Contains(round.old, piece.Block.ID) {
		buffer := newBlockBuffer()
		round.buffers = append(round.buffers, buffer)
		n, err := view.ReadBlock(buffer[:], piece.Block)
		if err != nil {
			return err
		}
		round.old, round.blocks = append(round.old, piece.Block.ID), append(round.blocks, pendingBlock{plain: buffer[:n]})
	}
	round.recoded += length
	return nil
}

// swap puts the new blocks into the slots as they are now, and reports whether
// that leaves none to recode. Dirty blocks stay, since they are newer.
func (r *recoder) swap(round *recodeRound, tx *catalog.Tx, n *catalog.Inode) (done bool, err error) {
	fresh := make([]blockstore.Ref, len(round.blocks))
	for i := range fresh {
		if fresh[i], err = tx.Store.PutBlock(&round.blocks[i].prepared); err != nil {
			return false, err
		}
	}
	slots, err := tx.Slots(r.id.ino(), r.next, round.end, catalog.SlotsPerTx)
	if err != nil {
		return false, err
	}
	done = len(slots) < catalog.SlotsPerTx
	for _, slot := range slots {
		pieces := slot.AppendRange(nil, 0, blockSize)
		changed := false
		for i := range pieces {
			p := &pieces[i]
			if at := slices.Index(round.old, p.Block.ID); at >= 0 {
				p.Block, p.Share, changed = fresh[at], p.Share*fresh[at].Size/max(p.Block.Size, 1), true
			} else if p.Block.ID != 0 && !slices.Contains(round.damaged, p.Block.ID) {
				info, err := tx.Store.BlockInfo(p.Block.ID)
				done = done && err == nil && info.Setting == r.setting // the next round meets the error
			}
		}
		if slot.Slot = catalog.SlotOf(pieces, slot.Lost); changed {
			if err := tx.PatchSlot(r.id.ino(), n, slot); err != nil {
				return false, err
			}
		}
	}
	return done, releaseAll(tx, fresh)
}

// releaseAll gives up the references of new blocks, once the slots have their own.
func releaseAll(tx *catalog.Tx, blocks []blockstore.Ref) error {
	for _, block := range blocks {
		if block.ID == 0 {
			continue
		}
		if err := tx.Store.ReleaseBlock(block.ID); err != nil {
			return err
		}
	}
	return nil
}

func (round *recodeRound) release() {
	round.blocks.discard()
	for _, buffer := range round.buffers {
		blockBuffers.Put(buffer)
	}
	*round = recodeRound{}
}
