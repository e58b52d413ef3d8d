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
		return f.read(tree, offset, dst)
	})
	if err != nil {
		return 0, err
	}
	return len(dst), nil
}

func (f *file) read(tree *catalog.Tree, offset int64, dst []byte) error {
	first := offset / blockSize
	extents, err := f.locate(tree, offset, dst)
	if err != nil {
		return err
	}
	err = withIdleCores((len(extents)+blocksPerWorker-1)/blocksPerWorker, func(i int) error {
		start := i * blocksPerWorker
		done, err := tree.Blocks().ReadExtents(extents[start:min(start+blocksPerWorker, len(extents))])
		if errors.Is(err, blockstore.ErrDamaged) {
			f.v.reportDamage(f.id, first+int64(start+done), err)
		} else if errors.Is(err, fs.ErrNotExist) {
			return syscall.ESTALE // its snapshot has just been deleted
		}
		return err
	})
	for i := 0; i < len(extents) && len(f.dirty) > 0; i++ {
		if dirty := f.dirty[first+int64(i)]; dirty != nil {
			copyPages(extents[i].Data, extents[i].Start, dirty.data, catalog.AllPages&^dirty.absent)
		}
	}
	return err
}

// locate cuts dst into an extent for each block. One names no block if it lies
// in a hole, or in dirty pages alone.
func (f *file) locate(tree *catalog.Tree, offset int64, dst []byte) ([]blockstore.Extent, error) {
	first := offset / blockSize
	slots, err := tree.SlotRun(f.id.ino(), first, catalog.BlockCount(offset+int64(len(dst))))
	if err != nil {
		return nil, err
	}
	extents := make([]blockstore.Extent, len(slots))
	start := int(offset % blockSize)
	for i, slot := range slots {
		length := min(len(dst), blockSize-start)
		stored := catalog.PagesTouched(start, start+length)
		lost := slot.Lost & stored
		if dirty := f.dirty[first+int64(i)]; dirty != nil {
			lost, stored = lost&dirty.absent|dirty.lost&stored, stored&dirty.absent
		}
		if lost != 0 {
			f.v.reportDamage(f.id, first+int64(i), errLost)
			return nil, errLost
		}
		if extents[i] = (blockstore.Extent{Start: start, Data: dst[:length]}); stored != 0 {
			extents[i].Block = slot.Block
		}
		start, dst = 0, dst[length:]
	}
	return extents, nil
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
