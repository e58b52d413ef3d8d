package volume

import (
	"sync"
	"syscall"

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

// useFile returns the state of a file, which the caller must drop.
func (v *Volume) useFile(id ID) *file {
	v.filesMu.Lock()
	defer v.filesMu.Unlock()
	f := v.files[id]
	if f == nil {
		f = &file{v: v.Until(nil), id: id} // it outlasts this caller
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
