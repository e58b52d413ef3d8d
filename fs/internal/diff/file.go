package diff

import (
	"bytes"
	"errors"
	"io/fs"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

type file struct {
	catalog.File
	catalog.Inode
}

func open(tree *catalog.Tree, ino catalog.Ino) (file, error) {
	n, err := tree.Inode(ino)
	return file{catalog.File{Tree: tree, Ino: ino}, n}, err
}

// same overlooks what a faithful copy of a file need not share with it: its
// other times than the mtime, its count of links, and how it is stored.
func (d *differ) same(a, b *file) (bool, error) {
	if a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.Device != b.Device || a.Flags != b.Flags ||
		a.Size != b.Size || !a.Mtime.Equal(b.Mtime) || a.Target != b.Target {
		return false, nil
	}
	if a.HasXattrs || b.HasXattrs {
		if same, err := catalog.SameXattrs(a.File, b.File); !same || err != nil {
			return false, err
		}
	}
	if !a.IsRegular() {
		return true, nil
	}
	return d.sameContent(a, b)
}

type slotBuffers [2][codec.BlockSize]byte

// sameContent reads only where the slots differ, which recoding does to equal bytes too.
func (d *differ) sameContent(a, b *file) (bool, error) {
	same := true
	err := catalog.UnequalSlots(a.File, b.File, func(n int64, first, second *catalog.Slot) (bool, error) {
		size := catalog.BytesIn(n, a.Size)
		if size == 0 {
			return false, nil // the rest awaits trimming
		}
		left, right := d.buffers[0][:size], d.buffers[1][:size]
		if err := d.ctx.Err(); err != nil {
			return false, err
		}
		err := readSlot(a.Tree, first, left)
		if err == nil {
			err = readSlot(b.Tree, second, right)
		}
		// What is damaged, or has been freed meanwhile, cannot be called the same.
		if errors.Is(err, blockstore.ErrDamaged) || err == fs.ErrNotExist { //nolint:errorlint // a wrapped one is the disk's
			same = false
			return false, nil
		}
		same = bytes.Equal(left, right)
		return same, err
	})
	return same, err
}

func readSlot(tree *catalog.Tree, slot *catalog.Slot, dst []byte) error {
	if slot.Lost&catalog.PagesTouched(0, len(dst)) != 0 {
		return blockstore.ErrDamaged
	}
	var extents []blockstore.Extent
	for _, piece := range slot.AppendRange(nil, 0, len(dst)) {
		extents = append(extents, blockstore.Extent{Block: piece.Block, Start: piece.Offset, Data: dst[:piece.Length]})
		dst = dst[piece.Length:]
	}
	_, err := tree.Blocks().ReadExtents(extents)
	return err
}
