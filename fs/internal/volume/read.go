package volume

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Read fills dst from an offset and returns the count, which is short only at
// the end of the file. It decodes only the blocks that it touches, and fails
// whole if any of its bytes are damaged.
func (v *Volume) Read(id ID, offset int64, dst []byte) (int, error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	err := v.inspect(id, func(f *file, tree *catalog.Tree, size int64) error {
		if dst = dst[:max(min(int64(len(dst)), size-offset), 0)]; len(dst) == 0 {
			return nil
		}
		first, end := offset/blockSize, catalog.BlockCount(offset+int64(len(dst)))
		slots := make([]catalog.Slot, end-first)
		err := tree.EachSlot(id.ino(), first, end, func(slot catalog.PlacedSlot) bool {
			slots[slot.N-first] = slot.Slot
			return true
		})
		if err != nil {
			return err
		}
		skip := int(offset % blockSize)
		return readingCores.forEach(len(slots), func(i int) error {
			start, stop := max(i*blockSize-skip, 0), min((i+1)*blockSize-skip, len(dst))
			return f.readBlock(tree, catalog.PlacedSlot{N: first + int64(i), Slot: slots[i]}, (start+skip)%blockSize, dst[start:stop])
		})
	})
	if err != nil {
		return 0, err
	}
	return len(dst), nil
}

// readBlock fills dst from byte start of a block on.
func (f *file) readBlock(tree *catalog.Tree, slot catalog.PlacedSlot, start int, dst []byte) (err error) {
	stored := catalog.PagesTouched(start, start+len(dst))
	lost := slot.Lost & stored
	if dirty := f.dirty[slot.N]; dirty != nil {
		lost, stored = lost&dirty.absent|dirty.lost&stored, stored&dirty.absent
		defer copyPages(dst, start, dirty.data, catalog.AllPages&^dirty.absent)
	}
	var n int
	switch {
	case lost != 0:
		err = errLost
	case slot.Block.ID == 0 || stored == 0:
	case len(dst) == blockSize:
		n, err = tree.Blocks().ReadBlock(dst, slot.Block)
	default:
		buffer := newBlockBuffer()
		defer blockBuffers.Put(buffer)
		n, err = tree.Blocks().ReadBlock(buffer[:], slot.Block)
		n = copy(dst, buffer[min(start, n):n])
	}
	if errors.Is(err, blockstore.ErrDamaged) {
		f.v.reportDamage(f.id, slot.N, err)
	} else if errors.Is(err, fs.ErrNotExist) {
		return syscall.ESTALE // its snapshot has just been deleted
	}
	clear(dst[n:])
	return err
}

// SeekData returns the first offset from the given one on that is not in a
// hole, or ENXIO if there is none.
func (v *Volume) SeekData(id ID, offset int64) (found int64, err error) {
	err = v.inspect(id, func(f *file, tree *catalog.Tree, size int64) error {
		if offset < 0 || offset >= size {
			return syscall.ENXIO
		}
		first, end := offset/blockSize, catalog.BlockCount(size)
		next := end
		for n := range f.dirty {
			if n >= first {
				next = min(next, n)
			}
		}
		err := tree.EachSlot(id.ino(), first, next, func(slot catalog.PlacedSlot) bool {
			next = slot.N
			return false
		})
		if err == nil && next == end {
			return syscall.ENXIO
		}
		found = max(offset, next*blockSize)
		return err
	})
	return found, err
}

// SeekHole returns the first offset from the given one on that is in a hole,
// or else the size. From the size on, it returns ENXIO.
func (v *Volume) SeekHole(id ID, offset int64) (found int64, err error) {
	err = v.inspect(id, func(f *file, tree *catalog.Tree, size int64) error {
		if offset < 0 || offset >= size {
			return syscall.ENXIO
		}
		next, end := offset/blockSize, catalog.BlockCount(size)
		skipDirty := func() {
			for f.dirty[next] != nil {
				next++
			}
		}
		skipDirty()
		err := tree.EachSlot(id.ino(), next, end, func(slot catalog.PlacedSlot) bool {
			if slot.N == next {
				next++
				skipDirty()
			}
			return slot.N < next
		})
		if found = size; next < end {
			found = max(offset, next*blockSize)
		}
		return err
	})
	return found, err
}
