package volume

import (
	"math"
	"math/bits"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const (
	pagesPerBlock = blockSize / catalog.PageSize
	// A slot is made whole rather than patched again once it would name more
	// blocks than this. That bounds the dead pages that patches keep alive.
	maxPatchedBlocks = 3
)

// begunBlocks are the last few blocks that were stored before all their pages had
// come. The rest is no overwrite, and the block is better whole, as its copies will be.
type begunBlocks struct {
	mu     sync.Mutex
	blocks map[blockOfFile]bool
}

type blockOfFile struct {
	id ID
	n  int64
}

func (b *begunBlocks) add(id ID, n int64) {
	const most = 1024
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.blocks == nil || len(b.blocks) == most {
		b.blocks = map[blockOfFile]bool{}
	}
	b.blocks[blockOfFile{id, n}] = true
}

func (b *begunBlocks) take(id ID, n int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer delete(b.blocks, blockOfFile{id, n})
	return b.blocks[blockOfFile{id, n}]
}

// patches are overwritten pages on their way to the store. They are packed
// several to a block, and the blocks that they replace parts of are not read.
type patches struct {
	slots   []patch
	packs   batch
	buffers []*[blockSize]byte
}

// patch is some pages of block n, which lie in a pack from one of its pages on.
type patch struct {
	n           int64
	pages, lost catalog.Pages
	pack, first int
}

// apply returns old with the patch's pages taken from a pack of the given length.
func (p patch) apply(old *catalog.Slot, pack blockstore.Ref, packLength int) catalog.Slot {
	pieces, from := make([]catalog.Piece, 0, catalog.MaxPieces), p.first*catalog.PageSize
	for page := range pagesPerBlock {
		if p.pages&(1<<page) == 0 {
			pieces = old.AppendRange(pieces, page*catalog.PageSize, (page+1)*catalog.PageSize)
			continue
		}
		pieces = catalog.AppendPiece(pieces, catalog.Piece{
			Block: pack, Offset: from, Length: catalog.PageSize, Share: pack.Size * catalog.PageSize / packLength,
		})
		from += catalog.PageSize
	}
	return catalog.SlotOf(pieces, old.Lost&^p.pages|p.lost)
}

// worthPatching reports whether a dirty block within the file's stored size is
// better stored as a patch than coded anew.
func worthPatching(old *catalog.Slot, b *dirtyBlock) bool {
	present := catalog.AllPages &^ b.absent
	if bits.OnesCount8(uint8(present)) > pagesPerBlock/2 {
		return false
	}
	unknown := blockstore.Ref{ID: math.MaxUint64}
	patched, blocks := patch{pages: present}.apply(old, unknown, blockSize), 0
	for range patched.Blocks() {
		blocks++
	}
	return len(patched.Pieces) <= catalog.MaxPieces && blocks <= maxPatchedBlocks
}

func (ps *patches) add(n int64, b *dirtyBlock) {
	p := patch{n: n, pages: catalog.AllPages &^ b.absent, lost: b.lost}
	size := bits.OnesCount8(uint8(p.pages)) * catalog.PageSize
	if len(ps.packs) == 0 || len(ps.packs[len(ps.packs)-1].plain)+size > blockSize {
		buffer := newBlockBuffer()
		ps.buffers, ps.packs = append(ps.buffers, buffer), append(ps.packs, pendingBlock{plain: buffer[:0]})
	}
	p.pack = len(ps.packs) - 1
	pack := &ps.packs[p.pack]
	p.first = len(pack.plain) / catalog.PageSize
	for page := range pagesPerBlock {
		if p.pages&(1<<page) != 0 {
			pack.plain = append(pack.plain, b.data[page*catalog.PageSize:][:catalog.PageSize]...)
		}
	}
	ps.slots = append(ps.slots, p)
}

func (ps *patches) code(v *Volume, setting codec.Codec) error { return v.code(ps.packs, setting) }

func (ps *patches) put(tx *catalog.Tx, ino catalog.Ino, n *catalog.Inode) error {
	packs := make([]blockstore.Ref, len(ps.packs))
	for i := range packs {
		pack, err := ps.packs[i].store(tx)
		if err != nil {
			return err
		}
		packs[i] = pack.Block
	}
	for _, p := range ps.slots {
		old, err := tx.Slot(ino, p.n)
		if err != nil {
			return err
		}
		slot := p.apply(&old, packs[p.pack], max(len(ps.packs[p.pack].plain), catalog.PageSize))
		if err := tx.PatchSlot(ino, n, catalog.PlacedSlot{N: p.n, Slot: slot}); err != nil {
			return err
		}
	}
	return releaseAll(tx, packs)
}

func (ps *patches) discard() {
	ps.packs.discard()
	for _, buffer := range ps.buffers {
		blockBuffers.Put(buffer)
	}
}
