// Package diff lists the paths at which two trees of a volume differ.
//
// History says which inodes were touched in between. Those and the directories
// above them are marked, and a walk of both trees enters nothing else that the
// two share. So the work follows the history and the change, not the trees.
package diff

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
)

// The marks of a change.
const added, modified, removed = '+', 'M', '-'

// Trees visits each path that only one of two trees has, or at which their files
// differ: a directory before what is in it, and names in order. The trees must
// be of one view.
func Trees(ctx context.Context, before, after *catalog.Tree, visit func(mark byte, path string) error) error {
	d := &differ{ctx: ctx, before: before, after: after, visit: visit, changed: inoSet{}, entered: inoSet{}}
	if err := d.mark(); err != nil {
		return err
	}
	root := catalog.Entry{Ino: catalog.Root, Type: syscall.S_IFDIR}
	return d.walk(treepath.Top("/"), name{before: root, after: root})
}

type differ struct {
	ctx           context.Context
	before, after *catalog.Tree
	visit         func(mark byte, path string) error
	buffers       slotBuffers

	changed inoSet // in both trees, and different
	entered inoSet // directories in both trees, with a difference somewhere beneath
	// enterAll says that a changed file has a name in some directory that is not known.
	enterAll bool
}

// name is what the two trees have at one path. An Ino of 0 is nothing.
type name struct{ before, after catalog.Entry }

func (n *name) text() string { return cmp.Or(n.before.Name, n.after.Name) }

func isDir(e catalog.Entry) bool { return e.Type == syscall.S_IFDIR }

// mayDiffer reports whether there can be anything to tell at a name or beneath it.
func (d *differ) mayDiffer(n name) bool {
	ino := n.after.Ino
	return n.before.Ino != ino || d.changed.has(ino) || isDir(n.after) && (d.enterAll || d.entered.has(ino))
}

func (d *differ) walk(path *treepath.Path, n name) error {
	mark, err := d.markOf(n)
	if err == nil && mark != 0 {
		err = d.visit(mark, path.String())
	}
	if err != nil || !isDir(n.before) && !isDir(n.after) {
		return cmp.Or(err, d.ctx.Err())
	}
	names, err := d.namesIn(n)
	for i := 0; i < len(names) && err == nil; i++ {
		err = d.walk(path.Join(names[i].text()), names[i])
	}
	return err
}

// markOf returns 0 if the trees agree at a name.
func (d *differ) markOf(n name) (byte, error) {
	switch {
	case n.before.Ino == 0:
		return added, nil
	case n.after.Ino == 0:
		return removed, nil
	case n.before.Ino == n.after.Ino && d.changed.has(n.after.Ino):
		return modified, nil
	case n.before.Ino == n.after.Ino:
		return 0, nil
	}
	before, beforeErr := open(d.before, n.before.Ino)
	after, afterErr := open(d.after, n.after.Ino)
	if err := cmp.Or(beforeErr, afterErr); err != nil {
		return 0, err
	} else if same, err := d.same(&before, &after); same || err != nil {
		return 0, err
	}
	return modified, nil
}

// namesIn returns the names in a directory that may differ, in order.
func (d *differ) namesIn(dir name) (names []name, err error) {
	before, after := catalog.File{Tree: d.before, Ino: dir.before.Ino}, catalog.File{Tree: d.after, Ino: dir.after.Ino}
	err = catalog.PairEntries(before, after, func(a, b catalog.Entry) error {
		if a.Ino != 0 && b.Ino != 0 && a.Name != b.Name {
			names = append(names, name{before: a}, name{after: b})
		} else if n := (name{a, b}); d.mayDiffer(n) {
			names = append(names, n)
		}
		return d.ctx.Err()
	})
	slices.SortFunc(names, func(a, b name) int { return strings.Compare(a.text(), b.text()) })
	// Where hashes collide, a name may have another cookie in each tree.
	joined := names[:0]
	for _, n := range names {
		if last := len(joined) - 1; last >= 0 && joined[last].text() == n.text() {
			joined[last] = name{cmp.Or(joined[last].before, n.before), cmp.Or(joined[last].after, n.after)}
		} else {
			joined = append(joined, n)
		}
	}
	return joined, err
}
