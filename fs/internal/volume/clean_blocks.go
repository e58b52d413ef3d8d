package volume

// On a full disk, a step of cleaning must free more than it takes. File by file,
// no step does if what was deleted shares its blocks, as copies do. So this goes
// block by block, and removes all the spare slots that name one in the same step.

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const (
	// usesPerLook bounds the memory of one look through the spare slots.
	usesPerLook = 128 << 10
	// usesPerStep may be passed, up to twice over, to finish a block.
	usesPerStep = 4 * catalog.SlotsPerTx
	noBlock     = blockstore.BlockID(math.MaxUint64)
)

// blockRound is how far freeByBlock has come.
type blockRound struct {
	mu   sync.Mutex
	next blockstore.BlockID
	// A round that has ended is not repeated while this is the same.
	began situation
}

type situation struct {
	state     catalog.State
	discarded catalog.Ino // the sum of the files' numbers
}

type blockUse struct {
	block blockstore.BlockID
	catalog.Spare
}

func (v *Volume) holdsIno(ino catalog.Ino) bool { return v.isHeld(ID(ino)) }

// freeByBlock takes one look, and frees what it can of the next blocks.
func (v *Volume) freeByBlock(stopped func() bool) error {
	round := &v.byBlock
	round.mu.Lock()
	defer round.mu.Unlock()
	var uses []blockUse
	end := noBlock
	err := v.store.View(func(view *blockstore.View) (err error) {
		tree := catalog.NewTree(view, catalog.Live)
		if err = round.renew(v, tree); err == nil && round.next != noBlock {
			uses, end, err = v.spareUses(tree, round.next, stopped)
		}
		return err
	})
	for err == nil && len(uses) > 0 {
		n := min(usesPerStep, len(uses))
		for n < len(uses) && n < 2*usesPerStep && uses[n].block == uses[n-1].block {
			n++
		}
		if round.next = uses[0].block; stopped() {
			return nil
		}
		if _, err = v.cleanStep(func() (bool, error) { return false, v.removeSpares(uses[:n]) }); errors.Is(err, syscall.ENOSPC) {
			err = nil // those blocks are in use
		}
		uses = uses[n:]
	}
	if err == nil {
		round.next = end
	} else if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (r *blockRound) renew(v *Volume, tree *catalog.Tree) error {
	if r.next != 0 && r.next != noBlock {
		return nil
	}
	state, stateErr := tree.ReadState()
	now := situation{state: state}
	err := tree.EachDiscarded(v.holdsIno, func(ino catalog.Ino, _ int64) error {
		now.discarded += ino
		return nil
	})
	if err = cmp.Or(stateErr, err); err == nil && now != r.began {
		r.next, r.began = 0, now
	}
	return err
}

// spareUses returns the spare slots that name the blocks [first, end), by block.
func (v *Volume) spareUses(tree *catalog.Tree, first blockstore.BlockID, stopped func() bool) (uses []blockUse, end blockstore.BlockID, err error) {
	byBlock := func(a, b blockUse) int { return cmp.Compare(a.block, b.block) }
	pause := func() error {
		if stopped() {
			return context.Canceled
		}
		return nil
	}
	end = noBlock
	err = tree.EachSpare(v.holdsIno, pause, func(spare catalog.Spare, slot *catalog.Slot) {
		for block := range slot.Blocks() {
			if block.ID >= first && block.ID < end {
				uses = append(uses, blockUse{block.ID, spare})
			}
		}
		if len(uses) >= 2*usesPerLook {
			slices.SortFunc(uses, byBlock)
			uses, end = uses[:usesPerLook], max(uses[usesPerLook].block, first+1)
		}
	})
	slices.SortFunc(uses, byBlock)
	return uses, end, err
}

// removeSpares needs cleanMu, but no file's lock, since nobody reads those slots.
func (v *Volume) removeSpares(uses []blockUse) error {
	byFile := map[catalog.Ino][]catalog.Spare{}
	for _, use := range uses {
		byFile[use.Ino] = append(byFile[use.Ino], use.Spare)
	}
	return catalog.Housekeep(v.store, func(tx *catalog.Tx) error {
		for ino, spares := range byFile {
			if err := tx.RemoveSpares(ino, v.holdsIno(ino), spares); err != nil {
				return err
			}
		}
		return nil
	})
}
