package volume

import (
	"cmp"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// The limits of a WholeFile keep its transaction short.
const (
	// MaxInstall is the most bytes of data and extended attributes.
	MaxInstall       = blocksPerBatch * blockSize
	maxInstallXattrs = 64
)

// WholeFile is anything but a directory, with all that it holds.
type WholeFile struct {
	NewFile
	Atime, Mtime time.Time
	Xattrs       map[string][]byte
	Data         []byte
	Codec        codec.Codec // of a regular file; 0 is its directory's
}

// Fits reports whether Install would take the file with that much data.
func (f *WholeFile) Fits(size int64) bool {
	return len(f.Xattrs) <= maxInstallXattrs && size <= MaxInstall-f.xattrBytes()
}

func (f *WholeFile) xattrBytes() (size int64) {
	for name, value := range f.Xattrs {
		size += int64(len(name) + len(value))
	}
	return size
}

func (f *WholeFile) check() error {
	fileType := f.Mode & syscall.S_IFMT
	if fileType == syscall.S_IFDIR || fileType != syscall.S_IFREG && len(f.Data) > 0 ||
		!f.Fits(int64(len(f.Data))) || f.Xattrs[CodecXattr] != nil {
		return syscall.EINVAL
	}
	for name, value := range f.Xattrs {
		if err := (XattrChange{Name: name, Value: value}).check(); err != nil {
			return err
		}
	}
	return f.NewFile.check()
}

// Install makes a file in one transaction, in place of anything but a
// directory. The file inherits only its codec.
func (v *Volume) Install(dir ID, name string, file WholeFile) (id ID, err error) {
	blocks, size := cutIntoBlocks(0, file.Data), file.xattrBytes()
	defer blocks.discard()
	for i := range blocks {
		size += int64(len(trimZeros(blocks[i].plain))) // holes need no room
	}
	if err := cmp.Or(v.Writable(dir), file.check()); err != nil {
		return 0, err
	}
	if err := v.admit(size); err != nil {
		return 0, err
	}
	defer v.admitted.Add(-size)

	parent, err := v.storedAttr(dir)
	if err != nil {
		return 0, err
	}
	n := v.describeNew(dir, &parent.Inode, file.NewFile)
	n.Links, n.GID, n.Atime, n.Mtime = 1, file.GID, file.Atime, file.Mtime
	n.Codec = cmp.Or(file.Codec, n.Codec)
	n.Size += int64(len(file.Data))
	if err := v.code(blocks, n.Codec); err != nil {
		return 0, err
	}
	err = catalog.Update(v.store, func(tx *catalog.Tx) error {
		ino, err := tx.NewIno()
		if id = ID(ino); err != nil {
			return err
		}
		if err := v.takePlace(tx, dir, name, ino, &n); err != nil {
			return err
		}
		for name, value := range file.Xattrs {
			if err := (XattrChange{Name: name, Value: value}).apply(tx, ino, &n); err != nil {
				return err
			}
		}
		if err := blocks.put(tx, ino, &n); err != nil {
			return err
		}
		return tx.PutInode(ino, &n)
	})
	return id, err
}

func (v *Volume) takePlace(tx *catalog.Tx, dir ID, name string, ino catalog.Ino, n *catalog.Inode) error {
	p, err := findPlace(tx, dir, name)
	if err != nil {
		return err
	} else if p.isDir() {
		return syscall.EISDIR
	}
	n.Ctime = time.Now()
	if n.Btime = n.Ctime; p.taken() {
		if err := v.dropLink(tx, p, n.Ctime); err != nil {
			return err
		}
	}
	return p.point(tx, ino, n.Type(), n.Ctime)
}
