package volume

import (
	"cmp"
	"errors"
	"math"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Span is where a copy starts.
type Span struct {
	ID     ID
	Offset int64
}

var errOtherCodec = errors.New("the blocks have another codec")

// Copy copies length bytes between ranges that do not overlap, and changes none
// of the times. Past the source's end it copies zeros. Where both ranges cover
// a whole block of the target's codec, it shares the block without reading it.
// If it fails, it has copied the count that it returns.
func (v *Volume) Copy(to, from Span, length int64) (copied int64, err error) {
	if min(to.Offset, from.Offset, length) < 0 || max(to.Offset, from.Offset) > math.MaxInt64-length {
		return 0, syscall.EINVAL
	}
	if err := cmp.Or(v.Writable(to.ID), v.Flush(from.ID)); err != nil {
		return 0, err
	}
	var buffer []byte
	for mayShare := to.Offset%blockSize == from.Offset%blockSize; copied < length; {
		var done int64
		if mayShare && to.Offset%blockSize == 0 {
			if done, err = v.share(to, from, min(length-copied, catalog.SlotsPerTx*blockSize)); errors.Is(err, errOtherCodec) {
				mayShare, done, err = false, 0, nil
			}
		}
		if done == 0 && err == nil {
			// Part of a block, or whole ones, so that the write is all or nothing.
			if done = min(length-copied, blockSize-to.Offset%blockSize); done == blockSize && !mayShare {
				done = min(length-copied, blocksPerBatch*blockSize) / blockSize * blockSize
			}
			buffer = append(buffer[:0], make([]byte, done)...)
			if _, err = v.Read(from.ID, from.Offset, buffer); err == nil {
				err = v.Write(to.ID, to.Offset, buffer)
			}
		}
		if err != nil {
			return copied, err
		}
		to.Offset, from.Offset, copied = to.Offset+done, from.Offset+done, copied+done
	}
	return copied, nil
}

// share copies as much of an aligned range as it can by sharing, and returns that length.
func (v *Volume) share(to, from Span, length int64) (int64, error) {
	if err := v.checkRoom(0); err != nil {
		return 0, err
	}
	err := v.edit(to.ID, func(f *file, _ *Attr) error {
		if err := f.flush(); err != nil {
			return err
		}
		return v.change(to.ID, func(tx *catalog.Tx, n *catalog.Inode) error {
			tree, err := treeOf(tx.Blocks(), from.ID)
			if err != nil {
				return err
			}
			source, err := tree.Inode(from.ID.ino())
			if err = cmp.Or(err, checkRegular(&source)); err != nil {
				return err
			}
			// A last, short block can be shared only if it ends both files.
			if from.Offset+length < source.Size || to.Offset+length < n.Size {
				length -= length % blockSize
			}
			if length == 0 {
				return nil
			}
			first, count := from.Offset/blockSize, catalog.BlockCount(length)
			slots, err := tree.Slots(from.ID.ino(), first, min(first+count, catalog.BlockCount(source.Size)), catalog.SlotsPerTx)
			if err != nil {
				return err
			}
			n.Size = max(n.Size, to.Offset+length)
			return v.putShared(tx, to, n, slots, first, count)
		})
	})
	return length, err
}

// putShared makes count blocks at to equal to the source's from first on, given its slots there.
func (v *Volume) putShared(tx *catalog.Tx, to Span, n *catalog.Inode, slots []catalog.PlacedSlot, first, count int64) error {
	for i := range count {
		slot := catalog.PlacedSlot{N: to.Offset/blockSize + i}
		if len(slots) > 0 && slots[0].N == first+i {
			slot.Slot, slots = slots[0].Slot, slots[1:]
		}
		if slot.Lost != 0 {
			return errLost
		}
		if slot.Block.ID != 0 {
			info, err := tx.Store.BlockInfo(slot.Block.ID)
			if err == nil && info.Setting != v.CodecOf(n) {
				err = errOtherCodec
			}
			if err := cmp.Or(err, tx.Store.ShareBlock(slot.Block.ID)); err != nil {
				return err
			}
		}
		if err := tx.PutSlot(to.ID.ino(), n, slot); err != nil {
			return err
		}
	}
	return nil
}
