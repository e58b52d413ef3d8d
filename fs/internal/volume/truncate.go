package volume

import (
	"errors"
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// truncate sets the size, together with the rest of a change. The slots beyond
// it may take further transactions; a crash leaves those to the next open.
func (v *Volume) truncate(id ID, size int64, rest Change) error {
	if size < 0 {
		return syscall.EINVAL
	} else if err := v.checkRoomToRemove(); err != nil {
		return err
	}
	return v.edit(id, func(f *file, attr *Attr) error {
		// The size must not get ahead of the data that stays.
		if err := f.flushBefore(catalog.BlockCount(size)); err != nil {
			return err
		}
		// The block that the file now ends in is coded anew, or cut short as it is if there is no
		// room for that or it cannot be read.
		var last batch
		end, keep, clip := size/blockSize, int(size%blockSize), false
		if keep > 0 && size < attr.Size {
			block := newDirtyBlock(keep)
			defer blockBuffers.Put(block.data)
			if clip = v.available() < blockSize || f.complete(end, block, catalog.AllPages, thisDisk) != nil; !clip {
				last = batch{{n: end, plain: block.data[:keep], lost: block.lost}}
			}
			defer last.discard()
			if err := v.code(last, v.CodecOf(&attr.Inode)); err != nil {
				return err
			}
		}
		var more bool
		err := v.change(id, func(tx *catalog.Tx, n *catalog.Inode) error {
			if n.Size = size; clip {
				if err := clipSlot(tx, id.ino(), n, end, keep); err != nil {
					return err
				}
			}
			if err := rest.apply(tx, id.ino(), n); err != nil {
				return err
			} else if err := last.put(tx, id.ino(), n); err != nil {
				return err
			}
			err := trim(tx, id.ino(), n)
			more = n.Trimming
			return err
		})
		if err == nil {
			f.forgetAll()
		}
		for more && err == nil {
			if more, err = f.trimSome(); errors.Is(err, syscall.ENOSPC) {
				signal(v.cleanSoon) // the file has its size, and the rest can wait for room
				return nil
			}
		}
		return err
	})
}

func clipSlot(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode, block int64, keep int) error {
	old, err := tx.Slot(ino, block)
	if err != nil {
		return err
	}
	slot := catalog.SlotOf(old.AppendRange(nil, 0, keep), old.Lost&catalog.PagesTouched(0, keep))
	if err := tx.KeepBlocks(&slot); err != nil {
		return err
	}
	return tx.PutSlot(ino, n, catalog.PlacedSlot{N: block, Slot: slot})
}

// trim removes some slots beyond the size, and notes whether more remain.
func trim(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) error {
	next, err := tx.ClearSlots(ino, n, catalog.BlockCount(n.Size), catalog.NoEnd)
	n.Trimming = next != catalog.NoEnd
	return err
}

func (f *file) trimSome() (more bool, err error) {
	err = catalog.Housekeep(f.v.store, func(tx *catalog.Tx) error {
		return tx.EditInode(f.id.ino(), func(n *catalog.Inode) error {
			err := trim(tx, f.id.ino(), n)
			more = n.Trimming
			return err
		})
	})
	return more, err
}

// Fallocate acts as fallocate(2), except that it reserves nothing: a block's
// size is not known until it is written. It changes none of the file's times.
func (v *Volume) Fallocate(id ID, mode uint32, offset, length int64) error {
	keepSize := mode&unix.FALLOC_FL_KEEP_SIZE != 0
	action := mode &^ unix.FALLOC_FL_KEEP_SIZE
	switch {
	case offset < 0 || length <= 0:
		return syscall.EINVAL
	case offset > math.MaxInt64-length:
		return syscall.EFBIG
	case action == 0:
		if err := v.checkRoom(length); err != nil {
			return err
		}
	case action != unix.FALLOC_FL_ZERO_RANGE && (action != unix.FALLOC_FL_PUNCH_HOLE || !keepSize):
		return syscall.EOPNOTSUPP
	}
	if err := v.checkRoomToRemove(); err != nil {
		return err
	}
	return v.edit(id, func(f *file, attr *Attr) error {
		if attr.Flags&catalog.Immutable != 0 || attr.Flags&catalog.AppendOnly != 0 && action != 0 {
			return syscall.EPERM
		}
		grows := !keepSize && offset+length > attr.Size
		if action == 0 && !grows {
			return nil
		}
		if err := f.flush(); err != nil {
			return err
		}
		if action != 0 {
			if err := f.zero(offset, min(offset+length, attr.Size), attr.Size); err != nil {
				return err
			}
		}
		if grows {
			return f.commit(nil, offset+length)
		}
		return nil
	})
}

var zeros [blockSize]byte

// zero clears bytes [start, end) of a file that has no dirty blocks and ends at size.
func (f *file) zero(start, end, size int64) error {
	if start >= end {
		return nil
	}
	first, last := catalog.BlockCount(start), end/blockSize
	for next := first; next < last; {
		// Slots that a snapshot or a copy still has free nothing, and must not use up a full disk's reserve.
		err := catalog.Housekeep(f.v.store, func(tx *catalog.Tx) error {
			return tx.EditInode(f.id.ino(), func(n *catalog.Inode) (err error) {
				next, err = tx.ClearSlots(f.id.ino(), n, next, last)
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	var err error
	if within := start % blockSize; within > 0 {
		err = f.overwrite(start/blockSize, int(within), zeros[:min(blockSize-within, end-start)], size)
	}
	if within := end % blockSize; within > 0 && last >= first && err == nil {
		err = f.overwrite(last, 0, zeros[:within], size)
	}
	if err != nil {
		return err
	}
	return f.flush()
}
