package volume

import (
	"errors"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const blockSize = codec.BlockSize

// file is a regular file that is in use or has dirty blocks. Its slots and its
// size change only under its lock.
type file struct {
	v     *Volume
	id    ID
	users int // under filesMu

	mu       sync.RWMutex
	dirty    map[int64]*dirtyBlock
	dirtyEnd int64 // where the data in the dirty blocks ends
}

// dirtyBlock is a block in which small writes merge until it is coded.
type dirtyBlock struct {
	data *[blockSize]byte
	lost catalog.Pages
	end  int // of what may be other than zeros
}

var blockBuffers = sync.Pool{New: func() any { return new([blockSize]byte) }}

func newBlockBuffer() *[blockSize]byte { return blockBuffers.Get().(*[blockSize]byte) }

// useFile returns the state of a file, which the caller must drop.
func (v *Volume) useFile(id ID) *file {
	v.filesMu.Lock()
	defer v.filesMu.Unlock()
	f := v.files[id]
	if f == nil {
		f = &file{v: v, id: id}
		v.files[id] = f
	}
	f.users++
	return f
}

// findFile is useFile for a file that has state already; otherwise it returns nil.
func (v *Volume) findFile(id ID) *file {
	v.filesMu.Lock()
	defer v.filesMu.Unlock()
	f := v.files[id]
	if f != nil {
		f.users++
	}
	return f
}

func (v *Volume) dropFile(f *file) {
	v.filesMu.Lock()
	defer v.filesMu.Unlock()
	if f.users--; f.users == 0 && len(f.dirty) == 0 {
		delete(v.files, f.id)
	}
}

// attr adds the dirty blocks to what the catalog says.
func (f *file) attr() (Attr, error) {
	attr, err := f.v.storedAttr(f.id)
	attr.Size = max(attr.Size, f.dirtyEnd)
	attr.Buffered = len(f.dirty) > 0
	if attr.Buffered {
		attr.Stored = max(attr.Stored, min(attr.Stored+int64(len(f.dirty))*blockSize, attr.Size))
	}
	return attr, err
}

func checkRegular(n *catalog.Inode) error {
	if n.IsDir() {
		return syscall.EISDIR
	} else if !n.IsRegular() {
		return syscall.EINVAL
	}
	return nil
}

// edit runs fn with a regular file locked for changes to its content.
func (v *Volume) edit(id ID, fn func(f *file, attr *Attr) error) error {
	if err := v.Writable(id); err != nil {
		return err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	f := v.useFile(id)
	defer v.dropFile(f)
	f.mu.Lock()
	defer f.mu.Unlock()
	attr, err := f.attr()
	if err == nil {
		err = checkRegular(&attr.Inode)
	}
	// Growing the file must not bring back what an interrupted truncation left.
	for err == nil && attr.Trimming {
		attr.Trimming, err = f.trimSome()
	}
	if err != nil {
		return err
	}
	return fn(f, &attr)
}

// inspect runs fn with a regular file's content held still.
func (v *Volume) inspect(id ID, fn func(f *file, tree *catalog.Tree, size int64) error) error {
	if id == snapshotsID {
		return syscall.EISDIR
	}
	f := v.useFile(id)
	defer v.dropFile(f)
	f.mu.RLock()
	defer f.mu.RUnlock()
	return v.read(id, func(tree *catalog.Tree) error {
		n, err := tree.Inode(id.ino())
		if err == nil {
			err = checkRegular(&n)
		}
		if err != nil {
			return err
		}
		return fn(f, tree, max(n.Size, f.dirtyEnd))
	})
}

// load returns a copy of block n of a file of the given size. If the block is
// damaged, all of it is lost, but it can still be overwritten page by page.
func (f *file) load(n, size int64) (*dirtyBlock, error) {
	block := &dirtyBlock{data: newBlockBuffer()}
	if dirty := f.dirty[n]; dirty != nil {
		*block.data, block.lost, block.end = *dirty.data, dirty.lost, dirty.end
		return block, nil
	}
	var err error
	if n < catalog.BlockCount(size) {
		err = f.v.read(f.id, func(tree *catalog.Tree) error {
			slot, err := tree.Slot(f.id.ino(), n)
			if block.lost = slot.Lost; err != nil || slot.Block == 0 {
				return err
			}
			// Damage to the index passes, so it is no reason to give the block up.
			if _, err := tree.Blocks().BlockInfo(slot.Block); err != nil {
				return err
			}
			block.end, err = tree.Blocks().ReadBlock(block.data[:], slot.Block)
			if errors.Is(err, blockstore.ErrDamaged) {
				f.v.reportDamage(f.id, n, err)
				block.lost, block.end, err = catalog.PagesTouched(0, int(min(size-n*blockSize, blockSize))), 0, nil
			}
			return err
		})
	}
	clear(block.data[block.end:])
	return block, err
}

// overwrite puts data at start in block n, which becomes dirty. The file ends at size.
func (f *file) overwrite(n int64, start int, data []byte, size int64) error {
	block := f.dirty[n]
	if block == nil {
		var err error
		if block, err = f.load(n, size); err != nil {
			return err
		}
	}
	end := start + len(data)
	kept := catalog.PagesTouched(0, start) | catalog.PagesTouched(end, int(min(size-n*blockSize, blockSize)))
	touched := catalog.PagesTouched(start, end)
	if block.lost&touched&kept != 0 {
		return errLost
	}
	copy(block.data[start:], data)
	block.lost &^= touched
	block.end = max(block.end, end)
	f.dirtyEnd = max(f.dirtyEnd, n*blockSize+int64(end))
	if f.dirty[n] == nil {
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

// forget drops the dirty blocks in [first, end).
func (f *file) forget(first, end int64) {
	drop := func(n int64) {
		if block := f.dirty[n]; block != nil && first <= n && n < end {
			blockBuffers.Put(block.data)
			delete(f.dirty, n)
			f.v.dirtyBlocks.Add(-1)
		}
	}
	if end-first < int64(len(f.dirty)) {
		for n := first; n < end; n++ {
			drop(n)
		}
	} else {
		for n := range f.dirty {
			drop(n)
		}
	}
	if len(f.dirty) == 0 {
		f.dirtyEnd = 0
	}
}
