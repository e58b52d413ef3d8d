package fsck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// A repair can uncover further faults, as a directory put back does its files'.
const maxRounds = 10

// fault is something wrong with the live tree's structure.
type fault struct {
	ino     catalog.Ino // 0 for the volume as a whole
	problem string
	fix     func(*blockstore.Store) error
}

func checkStructure(ctx context.Context, store *blockstore.Store, repair bool) ([]blockstore.Finding, error) {
	var found []blockstore.Finding
	for round := 1; ; round++ {
		var faults []fault
		err := store.View(func(view *blockstore.View) error {
			s := &survey{ctx: ctx, tree: catalog.NewTree(view, catalog.Live), names: map[catalog.Ino]*[1024]uint32{}}
			err := s.run()
			faults = s.named()
			return err
		})
		if err != nil {
			return found, err
		}
		fixing := repair && round < maxRounds
		for _, f := range faults {
			if fixing {
				if err := f.fix(store); err != nil {
					return found, fmt.Errorf("repairing %s: %w", f.problem, err)
				}
			}
			found = append(found, blockstore.Finding{Problem: f.problem, Repaired: fixing})
		}
		if !fixing || len(faults) == 0 {
			return found, nil
		}
	}
}

// survey looks the tree over in stages, and stops after one that finds faults,
// since the later stages would only report their consequences.
type survey struct {
	ctx    context.Context
	tree   *catalog.Tree
	faults []fault

	names  map[catalog.Ino]*[1024]uint32 // how many each inode has, in chunks
	totals catalog.Totals
	last   catalog.Ino
}

func (s *survey) report(ino catalog.Ino, fix func(*blockstore.Store) error, problem string) {
	s.faults = append(s.faults, fault{ino, problem, fix})
}

func (s *survey) named() []fault {
	var inos []catalog.Ino
	for _, f := range s.faults {
		inos = append(inos, f.ino)
	}
	paths := s.tree.Paths(inos, false)
	for i, f := range s.faults {
		if f.ino != 0 {
			s.faults[i].problem = fmt.Sprintf("%q %s", paths[f.ino][0], f.problem)
		}
	}
	return s.faults
}

func (s *survey) nameCount(ino catalog.Ino) *uint32 {
	if s.names[ino/1024] == nil {
		s.names[ino/1024] = new([1024]uint32)
	}
	return &s.names[ino/1024][ino%1024]
}

func (s *survey) run() error {
	state, err := s.tree.ReadState()
	if err != nil || state.Restoring != catalog.Live {
		return err // the next open rewrites the live tree
	}
	if epochs, sound, err := s.tree.CheckEpochs(); err != nil || !sound {
		s.report(0, update(func(tx *catalog.Tx) error { tx.SetEpochs(epochs); return nil }), "the count of snapshots is wrong")
		return err
	}
	for _, stage := range []func(catalog.Ino, *catalog.Inode) error{s.checkRecords, s.checkEntries, s.checkLinks} {
		if err := s.eachInode(stage); err != nil {
			return err
		}
		if s.last >= state.NextIno {
			s.faults = slices.Insert(s.faults, 0, fault{0, "the next inode number is in use", setNextIno(s.last + 1)})
		}
		if len(s.faults) > 0 {
			return nil
		}
	}
	if s.totals != state.Totals {
		s.report(0, setTotals(s.totals), "the volume's totals are wrong")
	}
	return nil
}

func (s *survey) eachInode(check func(catalog.Ino, *catalog.Inode) error) error {
	ino, err := s.tree.NextIno(0)
	if ino != 0 {
		ino = catalog.Root
	}
	for ; ino != 0 && err == nil; ino, err = s.tree.NextIno(ino) {
		s.last = ino
		n, err := s.tree.Inode(ino)
		if errors.Is(err, syscall.ESTALE) {
			s.report(ino, recreateInode(ino), "has lost its attributes")
			continue
		}
		if err == nil {
			err = check(ino, &n)
		}
		if err := cmp.Or(err, s.ctx.Err()); err != nil {
			return err
		}
	}
	return err
}

const lostSlots = "has lost track of its blocks, so its holes count as damaged"

func sumSlots(tree *catalog.Tree, ino catalog.Ino) (stored, blocks int64, err error) {
	err = tree.EachSlot(ino, 0, catalog.NoEnd, func(slot catalog.PlacedSlot) bool {
		stored, blocks = stored+slot.Stored(), slot.N+1
		return true
	})
	return stored, blocks, err
}

// checkRecords compares an inode with its slots and extended attributes.
func (s *survey) checkRecords(ino catalog.Ino, n *catalog.Inode) error {
	s.totals.Add(n, 1)
	stored, blocks, err := sumSlots(s.tree, ino)
	xattrs, xattrErr := s.tree.XattrNames(ino)
	unfinished, listErr := s.tree.Unfinished(ino-1, 1)
	if err := cmp.Or(err, xattrErr, listErr); err != nil {
		return err
	}
	// The size first, since it says how far the holes go.
	if blocks > catalog.BlockCount(n.Size) && !n.Trimming {
		s.report(ino, growTo(ino, blocks), "has data beyond its end")
	}
	// A snapshot does not keep the slots of a file without a name, and a restore can bring its inode back.
	if stored != n.Stored && n.Links > 0 {
		s.report(ino, recount(ino, stored), lostSlots)
	}
	if has := len(xattrs) > 0; has && !n.HasXattrs {
		s.report(ino, edit(ino, func(n *catalog.Inode) { n.HasXattrs = true }), "hides its extended attributes")
	}
	if want := n.Unfinished(); want != slices.Contains(unfinished, ino) {
		s.report(ino, update(func(tx *catalog.Tx) error { return tx.SetUnfinished(ino, want) }),
			"is wrongly listed for cleaning")
	}
	return nil
}

// checkEntries compares a directory's entries with the inodes that they name.
func (s *survey) checkEntries(dir catalog.Ino, n *catalog.Inode) error {
	if !n.IsDir() {
		return nil
	}
	var childErr error
	links, empty := uint32(2), true
	err := s.tree.Entries(dir, 0, func(e catalog.Entry) bool {
		child, err := s.tree.Inode(e.Ino)
		drop := update(func(tx *catalog.Tx) error { return tx.DeleteEntry(dir, e) })
		count := s.nameCount(e.Ino)
		switch empty = false; {
		case errors.Is(err, syscall.ESTALE):
			s.report(dir, drop, fmt.Sprintf("has the name %q, of whose file nothing is left", e.Name))
		case err != nil:
			childErr = err
		case child.Type() != e.Type:
			e.Type = child.Type()
			s.report(e.Ino, update(func(tx *catalog.Tx) error { return tx.PutEntry(dir, e) }), "is listed with the wrong type")
		case child.IsDir() && (*count > 0 || e.Ino == catalog.Root):
			s.report(dir, drop, fmt.Sprintf("has %q, a second name for a directory", e.Name))
		case child.IsDir() && child.Parent != dir:
			s.report(e.Ino, edit(e.Ino, func(n *catalog.Inode) { n.Parent = dir }), "has the wrong parent")
		}
		if *count++; e.Type == syscall.S_IFDIR {
			links++
		}
		return childErr == nil
	})
	if n.Links != links && (n.Links != 0 || !empty) {
		s.report(dir, edit(dir, func(n *catalog.Inode) { n.Links = links }), "has the wrong link count")
	}
	return cmp.Or(err, childErr)
}

// checkLinks compares an inode with the names that lead to it.
func (s *survey) checkLinks(ino catalog.Ino, n *catalog.Inode) error {
	switch names := *s.nameCount(ino); {
	case ino == catalog.Root || names == 0 && n.Links == 0:
	case names == 0:
		s.report(ino, adopt(ino), "has no name; it belongs in /lost+found")
	case n.IsDir() && n.Links == 0:
		s.report(ino, edit(ino, func(n *catalog.Inode) { n.Links = 2 }), "has the wrong link count")
	case n.IsDir():
		return s.checkAncestry(ino, n)
	case names != n.Links:
		s.report(ino, edit(ino, func(n *catalog.Inode) { n.Links = names }), "has the wrong link count")
	}
	return nil
}

// checkAncestry reports a cycle of directories at its lowest inode.
func (s *survey) checkAncestry(dir catalog.Ino, n *catalog.Inode) error {
	seen := map[catalog.Ino]bool{}
	for above := n.Parent; above >= dir && !seen[above]; {
		if above == dir {
			s.report(dir, adopt(dir), "lies inside itself; it belongs in /lost+found")
			return nil
		}
		parent, err := s.tree.Inode(above)
		if errors.Is(err, syscall.ESTALE) {
			return nil
		} else if err != nil {
			return err
		}
		seen[above], above = true, parent.Parent
	}
	return nil
}
