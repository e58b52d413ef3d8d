// Package treepath names the files that a walk meets. A path shares its start
// with its directory's, so a walk's memory grows with its depth and not with the square of that.
package treepath

import (
	"slices"
	"strings"
)

// Path is a name in a directory, or the top of a walk.
type Path struct {
	dir  *Path
	name string
}

// Top starts a walk. Beneath an empty name, paths are relative.
func Top(name string) *Path { return &Path{name: name} }

// Join returns the path of a name in the directory p.
func (p *Path) Join(name string) *Path { return &Path{p, name} }

// IsTop reports whether the walk started at p.
func (p *Path) IsTop() bool { return p.dir == nil }

// String spells the path out. A walk keeps the result no longer than it stays at that file.
func (p *Path) String() string {
	var names []string
	for ; p.dir != nil; p = p.dir {
		names = append(names, p.name)
	}
	if len(names) == 0 {
		return p.name
	} else if p.name != "" {
		names = append(names, strings.TrimSuffix(p.name, "/"))
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
