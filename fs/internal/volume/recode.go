package volume

import (
	"cmp"
	"context"
	"errors"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Recode sets a regular file's codec and recodes the blocks that have another,
// while the file stays in use. It changes none of the times. It reports each
// step in bytes of the file, and leaves damaged blocks as they are, with an error.
func (v *Volume) Recode(ctx context.Context, id ID, setting codec.Codec, progress func(recoded, skipped int64)) error {
	if err := v.SetCodec(id, setting); err != nil {
		return err
	}
	defer v.AttrChanged(id)
	var damage error
	for next := int64(0); next != catalog.NoEnd; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var step recodeStep
		// Repacking gives slots other blocks without the file's lock.
		err := whileBlocksVanish(func() error {
			step.release()
			step = recodeStep{}
			return v.edit(id, func(f *file, _ *Attr) error { return step.plan(f, next, setting) })
		})
		if err == nil && len(step.blocks) > 0 {
			err = step.run(v, id, setting)
		}
		if step.release(); err != nil {
			return err
		}
		progress(step.recoded, step.skipped)
		next, damage = step.next, cmp.Or(damage, step.damage)
	}
	return damage
}

type recodeStep struct {
	blocks  batch
	before  []catalog.Slot
	buffers []*[blockSize]byte
	next    int64
	damage  error

	recoded, skipped int64
}

// plan reads the blocks to recode among the next slots.
func (s *recodeStep) plan(f *file, first int64, setting codec.Codec) error {
	return f.v.read(f.id, func(tree *catalog.Tree) error {
		slots, err := tree.Slots(f.id.ino(), first, catalog.NoEnd, blocksPerBatch)
		if s.next = catalog.NoEnd; len(slots) == blocksPerBatch {
			s.next = slots[len(slots)-1].N + 1
		}
		for i := 0; i < len(slots) && err == nil; i++ {
			if err = s.add(tree.Blocks(), &slots[i], setting); errors.Is(err, blockstore.ErrDamaged) {
				f.v.reportDamage(f.id, slots[i].N, err)
				s.damage, err = err, nil
			}
		}
		return err
	})
}

func (s *recodeStep) add(view *blockstore.View, slot *catalog.PlacedSlot, setting codec.Codec) error {
	length, recode := 0, false
	for _, piece := range slot.AppendRange(nil, 0, blockSize) {
		if piece.Block.ID == 0 {
			continue
		}
		info, err := view.BlockInfo(piece.Block.ID)
		if err != nil {
			return err
		}
		length, recode = length+min(max(info.PlainSize-piece.Offset, 0), piece.Length), recode || info.Setting != setting
	}
	if !recode {
		s.skipped += int64(length)
		return nil
	}
	buffer := newBlockBuffer()
	s.buffers = append(s.buffers, buffer)
	var plan readPlan
	plan.add(&slot.Slot, part{data: buffer[:]}, catalog.AllPages)
	_, err := plan.run(view)
	if err == nil {
		s.blocks = append(s.blocks, pendingBlock{n: slot.N, plain: buffer[:], lost: slot.Lost})
		s.before = append(s.before, slot.Slot)
		s.recoded += int64(length)
	}
	return err
}

// run codes with the file unlocked, then swaps in the blocks that nobody has
// overwritten meanwhile. Dirty blocks stay, since they are newer.
func (s *recodeStep) run(v *Volume, id ID, setting codec.Codec) error {
	if err := cmp.Or(v.checkRoom(s.recoded), v.code(s.blocks, setting)); err != nil {
		return err
	}
	return v.edit(id, func(*file, *Attr) error {
		overtaken, err := s.swap(v, id)
		if err != nil || len(overtaken) == 0 {
			return err
		}
		return whileBlocksVanish(func() error { return s.catchUp(v, id, overtaken, setting) })
	})
}

// swap returns the numbers of the slots that have changed since the plan, and leaves those alone.
func (s *recodeStep) swap(v *Volume, id ID) (overtaken []int64, err error) {
	err = v.change(id, func(tx *catalog.Tx, n *catalog.Inode) error {
		overtaken = nil
		for i := range s.blocks {
			slot, err := tx.Slot(id.ino(), s.blocks[i].n)
			if err == nil && slot.Equal(&s.before[i]) {
				err = s.blocks[i:i+1].put(tx, id.ino(), n)
			} else {
				overtaken = append(overtaken, s.blocks[i].n)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return overtaken, err
}

// catchUp recodes what a small overwrite has left of a slot's old blocks. It needs the
// file's lock, so that no writer overtakes it again.
func (s *recodeStep) catchUp(v *Volume, id ID, slots []int64, setting codec.Codec) error {
	var again recodeStep
	defer again.release()
	err := v.read(id, func(tree *catalog.Tree) error {
		for _, n := range slots {
			slot, err := tree.Slot(id.ino(), n)
			if err == nil {
				err = again.add(tree.Blocks(), &catalog.PlacedSlot{N: n, Slot: slot}, setting)
			}
			if errors.Is(err, blockstore.ErrDamaged) {
				v.reportDamage(id, n, err)
				s.damage = err
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || len(again.blocks) == 0 {
		return err
	}
	if err = v.code(again.blocks, setting); err == nil {
		_, err = again.swap(v, id)
	}
	return err
}

func (s *recodeStep) release() {
	s.blocks.discard()
	for _, buffer := range s.buffers {
		blockBuffers.Put(buffer)
	}
}
