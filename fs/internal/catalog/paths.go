package catalog

import (
	"fmt"
	"maps"
	"path"
	"slices"
)

// SnapshotsDir is the name in the root directory that leads to the snapshots.
const SnapshotsDir = ".snapshots"

// Paths names inodes, as well as it can, for a message: each by its paths from
// the tree's root, or by its number if none is found. Only if exhaustive does
// it search the whole tree for names that the inode's Parent does not hold.
func (t *Tree) Paths(inos []Ino, exhaustive bool) map[Ino][]string {
	finder := pathFinder{tree: t, dirs: map[Ino]string{Root: "/"}, found: map[Ino][]string{}}
	parents, links := map[Ino]bool{}, 0
	for _, ino := range inos {
		finder.found[ino] = nil
		if n, err := t.Inode(ino); err == nil && n.Links > 0 && ino != Root {
			parents[n.Parent] = true
			if links++; !n.IsDir() {
				links += int(n.Links) - 1
			}
		}
	}
	for _, dir := range slices.Sorted(maps.Keys(parents)) {
		links -= finder.search(dir)
	}
	for dir := Root; exhaustive && links > 0 && dir != 0; dir, _ = t.NextIno(dir) {
		if !parents[dir] {
			links -= finder.search(dir)
		}
	}
	for ino, paths := range finder.found {
		if len(paths) == 0 {
			finder.found[ino] = []string{finder.dirPath(ino)}
		}
	}
	return finder.found
}

type pathFinder struct {
	tree  *Tree
	dirs  map[Ino]string
	found map[Ino][]string
}

// search returns the number of wanted names in dir. What it cannot read stays nameless.
func (f *pathFinder) search(dir Ino) (names int) {
	_ = f.tree.Entries(dir, 0, func(e Entry) bool {
		if paths, wanted := f.found[e.Ino]; wanted {
			f.found[e.Ino] = append(paths, path.Join(f.dirPath(dir), e.Name))
			names++
		}
		return true
	})
	return names
}

func (f *pathFinder) dirPath(dir Ino) string {
	if known, ok := f.dirs[dir]; ok {
		return known
	}
	f.dirs[dir] = fmt.Sprintf("(inode %d)", dir) // also ends a cycle
	if n, err := f.tree.Inode(dir); err == nil && n.IsDir() {
		_ = f.tree.Entries(n.Parent, 0, func(e Entry) bool {
			if e.Ino == dir {
				f.dirs[dir] = path.Join(f.dirPath(n.Parent), e.Name)
			}
			return e.Ino != dir
		})
	}
	return f.dirs[dir]
}
