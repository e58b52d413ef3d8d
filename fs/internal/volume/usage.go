package volume

import (
	"context"
	"errors"
	"math"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
)

// Usage says what some trees hold and what that takes. A file with several
// names counts once.
type Usage struct {
	Files   int64 // regular ones
	Logical int64 // the sum of their sizes, holes included
	ByCodec map[codec.Codec]CodecUsage

	v             *Volume
	inodes, block numberSet
}

// CodecUsage counts the blocks that were written under one codec setting.
type CodecUsage struct {
	Referenced int64 // plain bytes, each time that they are used
	Unique     int64 // plain bytes, once
	Stored     int64
}

// numberSet takes about a bit for each number, since those come in runs.
type numberSet map[uint64]uint64

// add reports whether n is new.
func (s numberSet) add(n uint64) bool {
	word, bit := n/64, uint64(1)<<(n%64)
	old := s[word]
	s[word] = old | bit
	return old&bit == 0
}

// NewUsage returns a count of nothing.
func (v *Volume) NewUsage() *Usage {
	return &Usage{v: v, ByCodec: map[codec.Codec]CodecUsage{}, inodes: numberSet{}, block: numberSet{}}
}

// Add counts a file, or a directory with all beneath it, and calls progress for each.
func (u *Usage) Add(ctx context.Context, top Attr, progress func()) error {
	return u.v.Walk(ctx, "", top, func(_ *treepath.Path, attr Attr) error {
		if !attr.IsRegular() || !u.inodes.add(uint64(attr.ID)) {
			return nil
		}
		defer progress()
		if err := u.v.Flush(attr.ID); err != nil {
			return err
		}
		if err := u.addFile(attr.ID); !errors.Is(err, syscall.ESTALE) {
			return err
		}
		return nil
	})
}

func (u *Usage) addFile(id ID) error {
	return u.v.read(id, func(tree *catalog.Tree) error {
		n, err := tree.Inode(id.ino())
		if err != nil {
			return err
		}
		u.Files++
		u.Logical += min(n.Size, math.MaxInt64-u.Logical)
		var infoErr error
		err = tree.EachSlot(id.ino(), 0, catalog.BlockCount(n.Size), func(slot catalog.PlacedSlot) bool {
			infoErr = u.addSlot(tree.Blocks(), &slot.Slot, catalog.BytesIn(slot.N, n.Size))
			return infoErr == nil
		})
		return errors.Join(err, infoErr)
	})
}

func (u *Usage) addSlot(view *blockstore.View, slot *catalog.Slot, length int) error {
	var room [catalog.MaxPieces]catalog.Piece
	for _, piece := range slot.AppendRange(room[:0], 0, length) {
		if piece.Block.ID == 0 {
			continue
		}
		info, err := view.BlockInfo(piece.Block.ID)
		if err != nil {
			return err
		}
		sum := u.ByCodec[info.Setting]
		sum.Referenced += int64(piece.Length)
		if u.block.add(uint64(piece.Block.ID)) {
			sum.Unique += int64(max(info.PlainSize, piece.Length))
			sum.Stored += int64(info.Size)
		}
		u.ByCodec[info.Setting] = sum
	}
	return nil
}

// Beyond says what the store holds besides the live tree.
type Beyond struct {
	Snapshots   int64 // blocks that only snapshots have
	Reclaimable int64 // what Collect would free in the segments
	Metadata    int64
	Parity      int64
}

// Beyond accounts for the rest of the store, once the root has been added. It ends the count.
func (u *Usage) Beyond(ctx context.Context) (Beyond, error) {
	stats := u.v.store.Stats()
	beyond := Beyond{Metadata: stats.MetadataBytes, Parity: stats.ParityBytes}
	err := u.v.read(Root, func(tree *catalog.Tree) error {
		snapshots, err := tree.Snapshots()
		if err != nil || len(snapshots) == 0 {
			return err
		}
		return tree.EachSlotVersion(func(slot catalog.SlotVersion) error {
			for block := range slot.Blocks() {
				if len(catalog.Seeing(snapshots, slot.Birth, slot.Death)) > 0 && u.block.add(uint64(block.ID)) {
					beyond.Snapshots += int64(block.Size)
				}
			}
			return ctx.Err()
		})
	})
	unused := stats.LiveBytes - beyond.Snapshots
	for _, sum := range u.ByCodec {
		unused -= sum.Stored
	}
	beyond.Reclaimable = stats.GarbageBytes + max(unused, 0)
	return beyond, err
}
