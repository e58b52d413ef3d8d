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
	err := whileBlocksVanish(func() error {
		return v.inspect(id, func(f *file, tree *catalog.Tree, size int64) error {
			if dst = dst[:max(min(int64(len(dst)), size-offset), 0)]; len(dst) == 0 {
				return nil
			}
			return f.read(tree, offset, dst)
		})
	})
	if err != nil {
		return 0, err
	}
	return len(dst), nil
}

// whileBlocksVanish reads again if a block has been freed since the view was
// taken. Its slot has been given another, or its snapshot has been deleted.
func whileBlocksVanish(read func() error) error {
	for {
		if err := read(); err != fs.ErrNotExist { //nolint:errorlint // a wrapped one is damage
			return err
		}
	}
}

func (f *file) read(tree *catalog.Tree, offset int64, dst []byte) error {
	first := offset / blockSize
	slots, err := tree.SlotRun(f.id.ino(), first, catalog.BlockCount(offset+int64(len(dst))))
	if err != nil {
		return err
	}
	plan := readPlan{extents: make([]blockstore.Extent, 0, len(slots)+1)}
	for i, part := range partsOf(offset, dst) {
		stored := catalog.PagesTouched(part.start, part.start+len(part.data))
		lost := slots[i].Lost & stored
		if dirty := f.dirty[first+int64(i)]; dirty != nil {
			lost, stored = lost&dirty.absent|dirty.lost&stored, stored&dirty.absent
		}
		if lost != 0 {
			f.noteDamage(first+int64(i), errLost)
			return errLost
		}
		plan.add(&slots[i], part, stored)
	}
	if filled, err := plan.run(tree.Blocks()); err != nil {
		f.noteDamage((offset+int64(filled))/blockSize, err)
		return err
	}
	if len(f.dirty) > 0 {
		for i, part := range partsOf(offset, dst) {
			if dirty := f.dirty[first+int64(i)]; dirty != nil {
				copyPages(part.data, part.start, dirty.data, catalog.AllPages&^dirty.absent)
			}
		}
	}
	return nil
}

func (f *file) noteDamage(block int64, err error) {
	if errors.Is(err, blockstore.ErrDamaged) {
		f.v.reportDamage(f.id, block, err)
	}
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
