package volume

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"math"
	"math/bits"
	"slices"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// grains is a set of the 64 equal parts of a block.
type grains uint64

const (
	grainSize = blockSize / 64
	// A block is repacked if at most this many quarters of it are in use.
	repackQuarters = 3
	// idsPerRepack bounds the memory of one pass.
	idsPerRepack = 1 << 20
)

func grainsOf(p catalog.Piece) grains {
	first, end := p.Offset/grainSize, (p.Offset+p.Length+grainSize-1)/grainSize
	return ^grains(0) >> (64 - (end - first)) << first
}

// below returns how many bytes of the grains lie before an offset that is in one of them.
func (g grains) below(offset int) int {
	return bits.OnesCount64(uint64(g)&(1<<(offset/grainSize)-1))*grainSize + offset%grainSize
}

// repacker replaces the blocks of which pieces use only a part by blocks of just
// that part. Each slot is moved on its own, and only if the new block has all that
// it needs, so nothing depends on the survey still being true.
type repacker struct {
	v     *Volume
	view  *blockstore.View
	used  map[blockstore.BlockID]grains
	moved map[blockstore.BlockID]blockstore.Ref
	blank map[blockstore.BlockID]bool // all that is used of these is zeros
	queue []catalog.SlotVersion
}

// repack also drops the notes of data that is gone.
func (v *Volume) repack(ctx context.Context) error {
	return v.store.View(func(view *blockstore.View) (err error) {
		for first := blockstore.BlockID(1); first != math.MaxUint64 && err == nil; {
			r := repacker{v: v, view: view, moved: map[blockstore.BlockID]blockstore.Ref{}, blank: map[blockstore.BlockID]bool{}}
			if first, err = r.survey(ctx, first); err == nil && len(r.used) > 0 {
				err = r.move(ctx)
			}
		}
		if err != nil {
			return err
		}
		return view.DropNotes(ctx, func(note []byte) bool { return isStale(view, note) })
	})
}

// survey finds the blocks to repack among some ids, and returns the next id that has pieces.
func (r *repacker) survey(ctx context.Context, first blockstore.BlockID) (next blockstore.BlockID, err error) {
	r.used, next = map[blockstore.BlockID]grains{}, math.MaxUint64
	whole := numberSet{}
	err = catalog.NewTree(r.view, catalog.Live).EachSlotVersion(func(slot catalog.SlotVersion) error {
		if id := slot.Block.ID; id >= first && id-first < idsPerRepack {
			whole.add(uint64(id))
		}
		for _, p := range slot.Pieces {
			if id := p.Block.ID; id >= first && id-first < idsPerRepack {
				r.used[id] |= grainsOf(p)
			} else if id >= first {
				next = min(next, id)
			}
		}
		return ctx.Err()
	})
	maps.DeleteFunc(r.used, func(id blockstore.BlockID, used grains) bool {
		info, err := r.view.BlockInfo(id)
		used &= grainsOf(catalog.Piece{Length: max(info.PlainSize, 1)})
		return err != nil || !whole.add(uint64(id)) || 4*bits.OnesCount64(uint64(used))*grainSize > repackQuarters*info.PlainSize
	})
	return next, err
}

func (r *repacker) move(ctx context.Context) error {
	err := catalog.NewTree(r.view, catalog.Live).EachSlotVersion(func(slot catalog.SlotVersion) error {
		if slices.ContainsFunc(slot.Pieces, func(p catalog.Piece) bool { return r.used[p.Block.ID] != 0 }) {
			r.queue = append(r.queue, slot)
		}
		if len(r.queue) < blocksPerBatch {
			return ctx.Err()
		}
		return r.moveQueued()
	})
	if err != nil {
		return err
	}
	return r.moveQueued()
}

// prepare codes the used part of a block. It reports false for one that cannot be read.
func (r *repacker) prepare(b *pendingBlock, id blockstore.BlockID) (bool, error) {
	info, err := r.view.BlockInfo(id)
	block := make([]byte, blockSize)
	if err == nil {
		_, err = r.view.ReadExtents([]blockstore.Extent{{Block: blockstore.Ref{ID: id}, Data: block}})
	}
	if errors.Is(err, blockstore.ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	b.plain = block[:0]
	for grain := range 64 {
		if r.used[id]&(1<<grain) != 0 {
			b.plain = append(b.plain, block[grain*grainSize:][:grainSize]...)
		}
	}
	if len(trimZeros(b.plain)) == 0 {
		// A piece needs a block for its share of the stored size, which snapshots have counted.
		b.plain, r.blank[id] = b.plain[:1], true
		return true, r.v.store.Prepare(&b.prepared, b.plain, info.Setting)
	}
	return true, r.v.codeBlock(b, info.Setting)
}

func (r *repacker) moveQueued() error {
	slots := r.queue
	r.queue = nil
	if len(slots) == 0 {
		return nil
	}
	if err := r.makeRoom(int64(len(slots)) * blockSize); err != nil {
		return err
	}
	fresh := map[blockstore.BlockID]*pendingBlock{}
	defer func() {
		for _, b := range fresh {
			b.prepared.Discard()
		}
	}()
	var order []blockstore.BlockID
	for _, slot := range slots {
		for block := range slot.Blocks() {
			if _, moved := r.moved[block.ID]; moved || r.used[block.ID] == 0 || fresh[block.ID] != nil {
				continue
			}
			fresh[block.ID] = new(pendingBlock)
			if readable, err := r.prepare(fresh[block.ID], block.ID); err != nil {
				return err
			} else if readable {
				order = append(order, block.ID)
			} else {
				delete(r.used, block.ID)
			}
		}
	}
	// A sweep must not release the blocks that a slot had before it was moved.
	r.v.cleanMu.Lock()
	defer r.v.cleanMu.Unlock()
	return catalog.Update(r.v.store, func(tx *catalog.Tx) error { return r.commit(tx, slots, order, fresh) })
}

// makeRoom lets a volume that is full overdraw, since repacking frees more than it takes.
func (r *repacker) makeRoom(size int64) error {
	if err := r.v.checkRoom(size); !isOwn(err, syscall.ENOSPC) {
		return err
	}
	return r.v.checkRoomToChange()
}

func (r *repacker) commit(tx *catalog.Tx, slots []catalog.SlotVersion, order []blockstore.BlockID, fresh map[blockstore.BlockID]*pendingBlock) error {
	var added []blockstore.Ref
	for _, id := range order {
		packed, err := fresh[id].store(tx)
		if err != nil {
			return err
		}
		r.moved[id], added = packed.Block, append(added, packed.Block)
	}
	for _, old := range slots {
		if err := r.rehouse(tx, old); err != nil {
			return err
		}
	}
	return releaseAll(tx, added)
}

func (r *repacker) rehouse(tx *catalog.Tx, old catalog.SlotVersion) error {
	moved := catalog.Slot{Pieces: slices.Clone(old.Pieces), Lost: old.Lost}
	var withoutBlanks []catalog.Piece
	for i := range moved.Pieces {
		p := &moved.Pieces[i]
		id := p.Block.ID
		// A new block goes again if the slots that had it are overwritten.
		if _, err := tx.Store.BlockInfo(r.moved[id].ID); err == nil && r.blank[id] {
			p.Block, p.Offset = r.moved[id], 0
		} else if err == nil {
			p.Block, p.Offset = r.moved[id], r.used[id].below(p.Offset)
		}
		if r.blank[id] {
			withoutBlanks = catalog.AppendPiece(withoutBlanks, catalog.Piece{Length: p.Length})
		} else {
			withoutBlanks = catalog.AppendPiece(withoutBlanks, *p)
		}
	}
	hasBlanks := slices.ContainsFunc(old.Pieces, func(p catalog.Piece) bool { return r.blank[p.Block.ID] })
	if hasBlanks && tx.IsLiveAlone(old) {
		return tx.Replace(old, catalog.SlotOf(withoutBlanks, old.Lost))
	}
	return tx.Rehouse(old, moved)
}
