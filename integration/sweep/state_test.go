package sweep

import (
	"fmt"
	"io/fs"
	"maps"
	"path"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// state is all that a user could read in a world, by path. It starts with these:
//
//	volume/live, volume/snapshots/NAME
//	remote/live, remote/snapshots/NAME
//	src, out
//
// An archive or a store within those is a directory of what it holds.
type state map[string]entry

type entry struct {
	Kind    kind
	Mode    fs.FileMode // of a file
	Content string      // or a link's target
	// In a state that the judge expects, TornBy says which change is still writing the entry.
	TornBy string
}

type kind int

const (
	absent kind = iota
	directory
	file
	symlink
	unreadable
	// litter stands for temporary files beside it, in a state that the judge expects.
	litter
)

func (e entry) String() string {
	switch e.Kind {
	case file:
		return fmt.Sprintf("a file (%o, %d bytes, %04x)", e.Mode, len(e.Content), uint16(xxhash.Sum64String(e.Content)))
	case symlink:
		return "a link to " + e.Content
	}
	return [...]string{absent: "absent", directory: "a directory", unreadable: "unreadable", litter: "litter"}[e.Kind]
}

// below returns a tree of the state, under the same paths.
func (s state) below(top string) state {
	tree := state{}
	for name, e := range s {
		if within(name, top) {
			tree[name] = e
		}
	}
	return tree
}

func (s state) remove(top string) {
	maps.DeleteFunc(s, func(name string, _ entry) bool { return within(name, top) })
}

// graft adds the entries of a tree, with to in place of from in their paths.
func (s state) graft(tree state, from, to string) {
	for name, e := range tree {
		s[to+strings.TrimPrefix(name, from)] = e
	}
	if len(tree) > 0 {
		s.makeDirs(path.Dir(to))
	}
}

func (s state) makeDirs(name string) {
	for ; name != "." && s[name].Kind == absent; name = path.Dir(name) {
		s[name] = entry{Kind: directory}
	}
}

// at returns an entry. One in a directory that cannot be read is unreadable too.
func (s state) at(name string) entry {
	if e, ok := s[name]; ok || name == "." {
		return e
	} else if s.at(path.Dir(name)).Kind == unreadable {
		return entry{Kind: unreadable}
	}
	return entry{}
}
