package volume

import (
	"encoding/binary"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const blocksPerBatch = 64

// pendingBlock is block n of a file on its way to the store.
type pendingBlock struct {
	n        int64
	plain    []byte
	lost     catalog.Pages
	prepared blockstore.Prepared
}

// batch is blocks of one file, in order, that are coded together and committed together.
type batch []pendingBlock

// cutIntoBlocks returns data as the blocks from first on.
func cutIntoBlocks(first int64, data []byte) batch {
	blocks := make(batch, catalog.BlockCount(int64(len(data))))
	for i := range blocks {
		blocks[i] = pendingBlock{n: first + int64(i), plain: data[i*blockSize : min((i+1)*blockSize, len(data))]}
	}
	return blocks
}

// code hashes and compresses a batch, on all cores.
func (v *Volume) code(blocks batch, setting codec.Codec) error {
	return coders.start(len(blocks), func(i int) error { return v.codeBlock(&blocks[i], setting) }).wait()
}

func (v *Volume) codeBlock(b *pendingBlock, setting codec.Codec) error {
	// Without its last zeros, a block is the same wherever the file ends.
	if b.plain = trimZeros(b.plain); len(b.plain) == 0 {
		return nil
	}
	return v.store.Prepare(&b.prepared, b.plain, setting)
}

func (blocks batch) put(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) (err error) {
	for i := range blocks {
		b := &blocks[i]
		slot := catalog.PlacedSlot{N: b.n, Slot: catalog.Slot{Lost: b.lost}}
		if len(b.plain) > 0 {
			if slot.Block, err = tx.Store.PutBlock(&b.prepared); err != nil {
				return err
			}
		}
		if err := tx.PutSlot(ino, n, slot); err != nil {
			return err
		}
	}
	return nil
}

func (blocks batch) discard() {
	for i := range blocks {
		blocks[i].prepared.Discard()
	}
}

// commit stores a coded batch in place of any dirty blocks, and grows the file to size.
func (f *file) commit(blocks batch, size int64) error {
	err := f.v.change(f.id, func(tx *catalog.Tx, n *catalog.Inode) error {
		n.Size = max(n.Size, size)
		return blocks.put(tx, f.id.ino(), n)
	})
	for i := 0; i < len(blocks) && err == nil; i++ {
		f.forget(blocks[i].n)
	}
	return err
}

func trimZeros(p []byte) []byte {
	for len(p) >= 8 && binary.LittleEndian.Uint64(p[len(p)-8:]) == 0 {
		p = p[:len(p)-8]
	}
	for len(p) > 0 && p[len(p)-1] == 0 {
		p = p[:len(p)-1]
	}
	return p
}
