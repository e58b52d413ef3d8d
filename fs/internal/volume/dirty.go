package volume

import (
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// dirtyBlock is a block in which small writes merge until it is coded.
type dirtyBlock struct {
	data *[blockSize]byte
	// absent pages are still to be taken from the stored block. That waits
	// until the flush, which does it on all cores, or need not do it at all.
	absent        catalog.Pages
	lost, written catalog.Pages
}

var blockBuffers = sync.Pool{New: func() any { return new([blockSize]byte) }}

func newBlockBuffer() *[blockSize]byte { return blockBuffers.Get().(*[blockSize]byte) }

// newDirtyBlock stands for a stored block of which the file has length bytes.
func newDirtyBlock(length int) *dirtyBlock {
	b := &dirtyBlock{data: newBlockBuffer(), absent: catalog.PagesTouched(0, length)}
	clear(b.data[length:])
	return b
}

// copyPages copies to dst, which is a block's bytes from start on, what it has of some pages.
func copyPages(dst []byte, start int, block *[blockSize]byte, pages catalog.Pages) {
	for at := 0; pages != 0; at, pages = at+catalog.PageSize, pages>>1 {
		if from, to := max(at, start), min(at+catalog.PageSize, start+len(dst)); pages&1 != 0 && from < to {
			copy(dst[from-start:], block[from:to])
		}
	}
}

// reach says where a read may get its blocks.
type reach func(*blockstore.View) *blockstore.View

var (
	anywhere reach = func(v *blockstore.View) *blockstore.View { return v }
	thisDisk reach = (*blockstore.View).Local
)

// complete fills some of the absent pages of block n. If it cannot read them, it changes nothing.
func (f *file) complete(n int64, b *dirtyBlock, pages catalog.Pages, from reach) error {
	if pages &= b.absent; pages == 0 {
		return nil
	}
	stored := newBlockBuffer()
	defer blockBuffers.Put(stored)
	fill := func(tree *catalog.Tree) error {
		slot, err := tree.Slot(f.id.ino(), n)
		if err != nil {
			return err
		}
		var plan readPlan
		plan.add(&slot, part{data: stored[:]}, pages&^slot.Lost)
		if _, err := plan.run(from(tree.Blocks())); err != nil {
			f.noteDamage(n, err)
			return err
		}
		copyPages(b.data[:], 0, stored, pages)
		b.lost, b.absent = b.lost|slot.Lost&pages, b.absent&^pages
		return nil
	}
	return whileBlocksVanish(func() error { return f.v.read(f.id, fill) })
}

// overwrite puts data at start in block n, which becomes dirty. The file ends at size.
func (f *file) overwrite(n int64, start int, data []byte, size int64) error {
	block, end := f.dirty[n], start+len(data)
	if block == nil {
		block = newDirtyBlock(catalog.BytesIn(n, size))
	}
	touched := catalog.PagesTouched(start, end)
	partly := touched & (catalog.PagesTouched(0, start) | catalog.PagesTouched(end, catalog.BytesIn(n, size)))
	if err := f.complete(n, block, partly, anywhere); err != nil {
		return err
	}
	if block.lost&partly != 0 {
		return errLost
	}
	copy(block.data[start:], data)
	block.lost, block.absent, block.written = block.lost&^touched, block.absent&^touched, block.written|touched
	f.dirtyEnd = max(f.dirtyEnd, n*blockSize+int64(end))
	if f.v.smallWrites.Add(1); f.dirty[n] == nil {
		f.addDirty(n, block)
	}
	return nil
}

func (f *file) addDirty(n int64, block *dirtyBlock) {
	if f.dirty == nil {
		f.dirty = map[int64]*dirtyBlock{}
	}
	f.dirty[n] = block
	if f.v.dirtyBlocks.Add(1) > dirtyThreshold {
		signal(f.v.flushNow)
	}
	signal(f.v.flushSoon)
}

// forget drops the dirty block n, if there is one.
func (f *file) forget(n int64) {
	if block := f.dirty[n]; block != nil {
		blockBuffers.Put(block.data)
		delete(f.dirty, n)
		f.v.dirtyBlocks.Add(-1)
	}
	if len(f.dirty) == 0 {
		f.dirtyEnd = 0
	}
}

func (f *file) forgetAll() {
	for n := range f.dirty {
		f.forget(n)
	}
}
