// Package fsck checks a volume's store, and repairs it on request.
package fsck

import (
	"cmp"
	"context"
	"path"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Options say how to check.
type Options struct {
	Repair bool
	// InUse says that the tree may change meanwhile, so its structure cannot be repaired.
	InUse bool
	// Progress gets the stored bytes that have been read.
	Progress func(done, total int64)
}

// Range is bytes [Start, End) of a file.
type Range struct{ Start, End int64 }

// DamagedFile is a file with bytes that cannot be read.
type DamagedFile struct {
	Path   string
	Ranges []Range
}

// Report is what a check found.
type Report struct {
	Findings []blockstore.Finding
	Damaged  []DamagedFile
	Inodes   uint64
}

// Run checks the store's files, the tree's structure, the counts of references
// and the content of every block, in an order in which each repair can rely on
// those before it.
func Run(ctx context.Context, store *blockstore.Store, opts Options) (report Report, err error) {
	if report.Findings, err = store.CheckFiles(opts.Repair); err != nil {
		return report, err
	}
	found, err := checkStructure(ctx, store, opts.Repair && !opts.InUse)
	if report.Findings = append(report.Findings, found...); err == nil && opts.Repair && store.NeedsRepair() {
		found, err = repairSnapshots(ctx, store)
		report.Findings = append(report.Findings, found...)
	}
	if err != nil {
		return report, err
	}
	err = store.View(func(view *blockstore.View) error { return report.checkBlocks(ctx, view, opts) })
	if err == nil && opts.Repair {
		err = store.Repaired()
	}
	return report, err
}

func (r *Report) checkBlocks(ctx context.Context, view *blockstore.View, opts Options) error {
	tree := catalog.NewTree(view, catalog.Live)
	state, err := tree.ReadState()
	if err != nil {
		return err
	}
	r.Inodes = state.Inodes
	damaged, anyLost := map[blockstore.BlockID]bool{}, false
	found, err := view.CheckBlocks(ctx, blockstore.BlockCheck{
		References: func(count func(blockstore.BlockID)) error {
			return tree.EachSlotVersion(func(slot catalog.SlotVersion) error {
				anyLost = anyLost || slot.Lost != 0
				for block := range slot.Blocks() {
					count(block.ID)
				}
				return ctx.Err()
			})
		},
		Damaged:  func(id blockstore.BlockID) { damaged[id] = true },
		Progress: opts.Progress,
		Repair:   opts.Repair,
	})
	if r.Findings = append(r.Findings, found...); err != nil || len(damaged) == 0 && !anyLost {
		return err
	}
	return r.nameDamage(view, damaged)
}

// nameDamage finds the files, live and in snapshots, that the damaged blocks are in.
func (r *Report) nameDamage(view *blockstore.View, damaged map[blockstore.BlockID]bool) error {
	live := catalog.NewTree(view, catalog.Live)
	trees, err := live.Snapshots()
	if err != nil {
		return err
	}
	ranges := map[catalog.SnapshotID]map[catalog.Ino][]Range{}
	note := func(tree catalog.SnapshotID, slot catalog.SlotVersion) {
		if ranges[tree] == nil {
			ranges[tree] = map[catalog.Ino][]Range{}
		}
		ranges[tree][slot.Ino] = appendPages(ranges[tree][slot.Ino], slot.N, slot.Lost)
	}
	err = live.EachSlotVersion(func(slot catalog.SlotVersion) error {
		if slot.Lost |= pagesIn(&slot.Slot, damaged); slot.Lost == 0 {
			return nil
		}
		if slot.Death == catalog.Undying {
			note(catalog.Live, slot)
		}
		for _, snapshot := range catalog.Seeing(trees, slot.Birth, slot.Death) {
			note(snapshot.ID, slot)
		}
		return nil
	})
	for _, tree := range append([]catalog.Snapshot{{ID: catalog.Live}}, trees...) {
		r.Damaged = append(r.Damaged, describe(catalog.NewTree(view, tree.ID), tree, ranges[tree.ID])...)
	}
	return err
}

// pagesIn returns the pages of a slot that any of the blocks have a part in.
func pagesIn(slot *catalog.Slot, blocks map[blockstore.BlockID]bool) (pages catalog.Pages) {
	at := 0
	for _, p := range slot.AppendRange(nil, 0, codec.BlockSize) {
		if blocks[p.Block.ID] {
			pages |= catalog.PagesTouched(at, at+p.Length)
		}
		at += p.Length
	}
	return pages
}

func appendPages(ranges []Range, block int64, pages catalog.Pages) []Range {
	for start := block * codec.BlockSize; pages != 0; start, pages = start+catalog.PageSize, pages>>1 {
		if pages&1 != 0 {
			ranges = appendRange(ranges, Range{start, max(start+catalog.PageSize, start)})
		}
	}
	return ranges
}

func appendRange(ranges []Range, next Range) []Range {
	if last := len(ranges) - 1; last >= 0 && ranges[last].End == next.Start {
		ranges[last].End = next.End
		return ranges
	}
	return append(ranges, next)
}

// describe leaves out what lies in files, or parts of files, that are being deleted.
func describe(tree *catalog.Tree, snapshot catalog.Snapshot, byIno map[catalog.Ino][]Range) []DamagedFile {
	var inos []catalog.Ino
	for ino, ranges := range byIno {
		n, err := tree.Inode(ino)
		if err == nil && n.Links == 0 {
			continue
		}
		slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Start, b.Start) })
		var merged []Range
		for _, r := range ranges {
			if err == nil {
				r.End = min(r.End, n.Size)
			}
			if r.Start < r.End {
				merged = appendRange(merged, r)
			}
		}
		if byIno[ino] = merged; len(merged) > 0 {
			inos = append(inos, ino)
		}
	}
	var files []DamagedFile
	for ino, paths := range tree.Paths(inos, snapshot.ID == catalog.Live) {
		for _, name := range paths {
			if snapshot.ID != catalog.Live {
				name = path.Join("/", catalog.SnapshotsDir, snapshot.Name, name)
			}
			files = append(files, DamagedFile{Path: name, Ranges: byIno[ino]})
		}
	}
	slices.SortFunc(files, func(a, b DamagedFile) int { return cmp.Compare(a.Path, b.Path) })
	return files
}
