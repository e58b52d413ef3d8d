package volume

import (
	"encoding/binary"
	"errors"
	"io/fs"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/shift"
)

const blocksPerBatch = 64

// pendingBlock is block n of a file on its way to the store.
type pendingBlock struct {
	n        int64
	plain    []byte
	lost     catalog.Pages
	prepared blockstore.Prepared

	pieces   *catalog.Slot // of stored blocks, which hold the same
	anchor   shift.Anchor
	anchored bool
	lead     lead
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

// codeOrFind is code, and spares the blocks that an earlier file has at some offset.
func (v *Volume) codeOrFind(id ID, blocks batch, setting codec.Codec) error {
	v.followTrail(id, blocks, setting)
	err := coders.start(len(blocks), func(i int) error {
		b := &blocks[i]
		if b.n >= firstAnchoredBlock {
			b.anchor, b.anchored = shift.AnchorOf(b.plain)
		}
		if b.pieces != nil {
			return nil
		}
		err := v.codeBlock(b, setting)
		if err == nil && b.anchored && b.isNew() {
			b.lead = v.leadOf(b)
		}
		return err
	}).wait()
	if err == nil {
		v.followLeads(id, blocks, setting)
	}
	return err
}

func (v *Volume) codeBlock(b *pendingBlock, setting codec.Codec) error {
	// Without its last zeros, a block is the same wherever the file ends.
	if b.plain = trimZeros(b.plain); len(b.plain) == 0 {
		return nil
	}
	return v.store.Prepare(&b.prepared, b.plain, setting)
}

// store returns the block's slot, with its references taken.
func (b *pendingBlock) store(tx *catalog.Tx) (slot catalog.Slot, err error) {
	if b.pieces != nil {
		slot = *b.pieces
		for block := range slot.Blocks() {
			if err := tx.Store.ShareBlock(block.ID); errors.Is(err, fs.ErrNotExist) {
				return slot, errBaseGone
			} else if err != nil {
				return slot, err
			}
		}
	} else if len(b.plain) > 0 {
		slot.Block, err = tx.Store.PutBlock(&b.prepared)
	}
	slot.Lost = b.lost
	return slot, err
}

func (blocks batch) put(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) (err error) {
	// All references first: a slot that is replaced may have the last one to a block that a later one needs.
	slots := make([]catalog.Slot, len(blocks))
	for i := range blocks {
		if slots[i], err = blocks[i].store(tx); err != nil {
			return err
		}
	}
	for i := range blocks {
		if err := tx.PutSlot(ino, n, catalog.PlacedSlot{N: blocks[i].n, Slot: slots[i]}); err != nil {
			return err
		}
		blocks[i].noteAnchor(tx, ino)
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
	var setting codec.Codec
	put := func(tx *catalog.Tx, n *catalog.Inode) error {
		n.Size, setting = max(n.Size, size), f.v.CodecOf(n)
		return blocks.put(tx, f.id.ino(), n)
	}
	err := f.v.change(f.id, put)
	if errors.Is(err, errBaseGone) {
		blocks.discard()
		for i := range blocks {
			blocks[i].pieces = nil
		}
		if err = f.v.code(blocks, setting); err == nil {
			err = f.v.change(f.id, put)
		}
	}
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
