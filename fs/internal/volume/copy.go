package volume

import (
	"cmp"
	"math"
	"syscall"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Span is where a copy starts.
type Span struct {
	ID     ID
	Offset int64
}

// Copy copies length bytes between ranges that do not overlap, and changes none
// of the times. It stops at the source's end. For each whole block of
// the target, it shares the source's blocks without reading them, at any offset,
// if they have the target's codec. If it fails, it has copied the count that it returns.
func (v *Volume) Copy(to, from Span, length int64) (copied int64, err error) {
	if min(to.Offset, from.Offset, length) < 0 || max(to.Offset, from.Offset) > math.MaxInt64-length {
		return 0, syscall.EINVAL
	}
	if err := v.Writable(to.ID); err != nil {
		return 0, err
	} else if err := v.Flush(from.ID); err != nil {
		return 0, err
	}
	var buffer []byte
	// Each time in a row that sharing fails, twice as much is read instead.
	for unshared := int64(blockSize); copied < length; {
		var done int64
		if to.Offset%blockSize == 0 {
			done, err = v.share(to, from, min(length-copied, catalog.SlotsPerTx*blockSize))
		}
		if done > 0 {
			unshared = blockSize
		} else if err == nil {
			// Part of a block, or whole ones, so that the write is all or nothing.
			if done = min(length-copied, blockSize-to.Offset%blockSize); done == blockSize {
				done, unshared = min(length-copied, unshared)/blockSize*blockSize, min(2*unshared, blocksPerBatch*blockSize)
			}
			buffer = append(buffer[:0], make([]byte, done)...)
			done, err = v.copyThrough(buffer, to, from)
		}
		if err != nil || done == 0 {
			return copied, err
		}
		to.Offset, from.Offset, copied = to.Offset+done, from.Offset+done, copied+done
	}
	return copied, nil
}

func (v *Volume) copyThrough(buffer []byte, to, from Span) (int64, error) {
	n, err := v.Read(from.ID, from.Offset, buffer)
	if err != nil {
		return 0, err
	}
	return int64(n), v.Write(to.ID, to.Offset, buffer[:n])
}

// share copies as much of a range as it can by sharing, and returns that length.
func (v *Volume) share(to, from Span, length int64) (shared int64, err error) {
	if err := v.checkRoom(0); err != nil {
		return 0, err
	}
	err = v.edit(to.ID, func(f *file, attr *Attr) error {
		if isProtected(&attr.Inode) {
			return nil // Write decides
		} else if err := f.flush(); err != nil {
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
			length = max(min(length, source.Size-from.Offset), 0)
			// A last, short block can be shared only if it ends both files.
			if from.Offset+length < source.Size || to.Offset+length < n.Size {
				length -= length % blockSize
			}
			slots, err := slotsAt(tree, from, catalog.BlockCount(length), source.Size)
			if err == nil {
				slots, err = sharable(tx, slots, v.CodecOf(n))
			}
			if shared = min(length, int64(len(slots))*blockSize); err != nil || shared == 0 {
				return err
			}
			n.Size = max(n.Size, to.Offset+shared)
			for i := 0; i < len(slots) && err == nil; i++ {
				err = tx.PutSlot(to.ID.ino(), n, catalog.PlacedSlot{N: to.Offset/blockSize + int64(i), Slot: slots[i]})
			}
			return err
		})
	})
	if err != nil {
		return 0, err
	}
	return shared, nil
}

// slotsAt returns count slots that hold a file's bytes from any offset on. It
// stops before any that have lost pages.
func slotsAt(tree *catalog.Tree, from Span, count, size int64) ([]catalog.Slot, error) {
	first, within := from.Offset/blockSize, int(from.Offset%blockSize)
	source, slots := make([]catalog.Slot, count+1), make([]catalog.Slot, 0, count)
	err := tree.EachSlot(from.ID.ino(), first, min(first+count+1, catalog.BlockCount(size)), func(slot catalog.PlacedSlot) bool {
		source[slot.N-first] = slot.Slot
		return true
	})
	for i := range int(count) {
		if source[i].Lost != 0 || within > 0 && source[i+1].Lost != 0 {
			break
		}
		slots = append(slots, catalog.SlotOf(piecesOf(source[i:], within, blockSize), 0))
	}
	return slots, err
}

// sharable takes the references for the first slots, as far as a file of the given codec may have them.
func sharable(tx *catalog.Tx, slots []catalog.Slot, setting codec.Codec) ([]catalog.Slot, error) {
	for i := range slots {
		if len(slots[i].Pieces) > catalog.MaxPieces {
			return slots[:i], nil
		}
		for block := range slots[i].Blocks() {
			if info, err := tx.Store.BlockInfo(block.ID); err != nil || info.Setting != setting {
				return slots[:i], err
			}
		}
		if err := tx.KeepBlocks(&slots[i]); err != nil {
			return nil, err
		}
	}
	return slots, nil
}
