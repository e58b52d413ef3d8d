package sweep

import (
	"maps"
	"path"
	"strings"
)

// change is one step of what a job does to a state. place expands the operands in a path.
// A change does nothing if its source is missing, as it may be after another job.
type change func(s state, place func(string) string)

func do(changes ...change) []change { return changes }

// overlay copies a tree, and keeps what else is there.
func overlay(from, to string) change {
	return func(s state, place func(string) string) { s.graft(s.below(place(from)), place(from), place(to)) }
}

// mirror makes to equal to from.
func mirror(from, to string) change {
	return func(s state, place func(string) string) {
		if tree := s.below(place(from)); len(tree) > 0 {
			s.remove(place(to))
			s.graft(tree, place(from), place(to))
		}
	}
}

func move(from, to string) change {
	return func(s state, place func(string) string) {
		mirror(from, to)(s, place)
		s.remove(place(from))
	}
}

func remove(top string) change {
	return func(s state, place func(string) string) { s.remove(place(top)) }
}

func removeFiles(top string) change {
	return func(s state, place func(string) string) {
		top := place(top)
		maps.DeleteFunc(s, func(name string, e entry) bool { return e.Kind == file && within(name, top) })
	}
}

func makeDirs(names ...string) change {
	return func(s state, place func(string) string) {
		for _, name := range names {
			s.makeDirs(place(name))
		}
	}
}

func write(name, content string) change {
	return func(s state, place func(string) string) {
		s.makeDirs(path.Dir(place(name)))
		s[place(name)] = entry{Kind: file, Mode: 0o644, Content: content}
	}
}

func truncate(name string, size int) change {
	return func(s state, place func(string) string) {
		if e := s[place(name)]; e.Kind == file {
			e.Content = padded(e.Content, size)[:size]
			s[place(name)] = e
		}
	}
}

// writeAt writes the content of one file into another.
func writeAt(from, name string, offset int) change {
	return func(s state, place func(string) string) {
		if e, data := s[place(name)], s[place(from)].Content; e.Kind == file {
			old := padded(e.Content, offset+len(data))
			e.Content = old[:offset] + data + old[offset+len(data):]
			s[place(name)] = e
		}
	}
}

func padded(content string, size int) string {
	return content + strings.Repeat("\x00", max(size-len(content), 0))
}

// list writes the paths in a tree to a file of lines.
func list(top, to string) change { return listIf(top, to, func(string) bool { return true }) }

// listTop writes the names in a directory.
func listTop(top, to string) change {
	return listIf(top, to, func(line string) bool { return !strings.Contains(line, "/") })
}

func listIf(top, to string, wanted func(line string) bool) change {
	return func(s state, place func(string) string) {
		tree := s.below(place(top))
		s.remove(place(to))
		s.makeDirs(place(to))
		for name, e := range tree {
			if line, ok := strings.CutPrefix(name, place(top)+"/"); ok && wanted(line) {
				if e.Kind != litter {
					e = entry{Kind: directory, TornBy: e.TornBy}
				}
				s[place(to)+"/"+line] = e
			}
		}
	}
}
