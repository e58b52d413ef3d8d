package catalog

import (
	"fmt"
	"maps"
	"path"
	"slices"
)

// SnapshotsDir is the name in the root directory that leads to the snapshots.
const SnapshotsDir = ".snapshots"

// Paths names inodes, as well as it can, for a message: each by a path from the
// tree's root, or with everyLink by all of them, or by its number if it has none.
// A name that is not in the inode's Parent takes a search of the whole tree.
func (t *Tree) Paths(inos []Ino, everyLink bool) map[Ino][]string {
	finder := pathFinder{tree: t, dirs: map[Ino]string{Root: "/"}, found: map[Ino][]string{}, missing: map[Ino]uint32{}}
	parents := map[Ino]bool{}
	for _, ino := range inos {
		finder.found[ino] = nil
		if n, err := t.Inode(ino); err == nil && n.Links > 0 && !n.IsDir() {
			if parents[n.Parent], finder.missing[ino] = true, 1; everyLink {
				finder.missing[ino] = n.Links
			}
		}
	}
	for _, dir := range slices.Sorted(maps.Keys(parents)) {
		finder.search(dir)
	}
	for dir := Root; len(finder.missing) > 0 && dir != 0; dir, _ = t.NextIno(dir) {
		if !parents[dir] {
			finder.search(dir)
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
	tree    *Tree
	dirs    map[Ino]string
	found   map[Ino][]string
	missing map[Ino]uint32 // how many more names each inode needs
}

// search leaves nameless what it cannot read.
func (f *pathFinder) search(dir Ino) {
	_ = f.tree.Entries(dir, 0, func(e Entry) bool {
		if f.missing[e.Ino] > 0 {
			f.found[e.Ino] = append(f.found[e.Ino], path.Join(f.dirPath(dir), e.Name))
			if f.missing[e.Ino]--; f.missing[e.Ino] == 0 {
				delete(f.missing, e.Ino)
			}
		}
		return len(f.missing) > 0
	})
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
