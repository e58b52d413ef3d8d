package sweep

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// allowance is where a trial's trouble lets the judge ask for less.
type allowance struct {
	unreadable []string // trees that may give errors
	// neverUnreadable, if set, picks the files in those that were written anew, and so must read.
	neverUnreadable func(name string) bool
	unknown         []string // trees that may hold anything
	unsynced        bool     // what a program has written may be lost, as on any disk that fails
}

func (a allowance) mayFail(got state, name string) bool {
	_, itself := got[name] // and not a directory above it
	return withinAny(name, a.unreadable) && (!itself || a.neverUnreadable == nil || !a.neverUnreadable(name))
}

func withinAny(name string, tops []string) bool {
	return slices.ContainsFunc(tops, func(top string) bool { return within(name, top) })
}

// compare returns how a state differs from all that a history allows.
func compare(got state, h history, allowed allowance) (found []violation) {
	names := maps.Clone(got)
	for _, s := range h.ends {
		maps.Copy(names, s)
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		e := got.at(name)
		if names[name].Kind == litter || withinAny(name, allowed.unknown) || e.Kind == unreadable && allowed.mayFail(got, name) {
			continue
		}
		if wanted := h.options(name); !h.accepts(name, e, wanted) {
			found = append(found, violation{h.ruleFor(name, e), fmt.Sprintf("%s is %v, and should be %v", name, e, wanted)})
		}
	}
	if !allowed.unsynced && len(allowed.unknown)+len(allowed.unreadable) == 0 {
		found = append(found, h.lostContents(got)...)
	}
	return found
}

// options returns what an entry may be.
func (h history) options(name string) []entry {
	options := entriesAt(h.ends, name)
	// A volume may push by itself, at any moment.
	if rest, ok := strings.CutPrefix(name, "remote/"); ok && h.mayPush {
		options = append(options, entriesAt(h.passed, "volume/"+rest)...)
	}
	return options
}

func entriesAt(states []state, name string) (entries []entry) {
	for _, s := range states {
		if e := s[name]; !slices.Contains(entries, e) {
			entries = append(entries, e)
		}
	}
	return entries
}

func (h history) accepts(name string, e entry, options []entry) bool {
	switch {
	case slices.Contains(options, e):
		return true
	case slices.ContainsFunc(options, func(o entry) bool { return o.TornBy != "" }):
		return isBlend(e, append(entriesAt(h.passed, name), options...))
	}
	// A name that no job is to make may be a temporary one, or lie in such a directory.
	for ; name != "." && slices.Equal(h.options(name), []entry{{}}); name = path.Dir(name) {
		if slices.Contains(h.options(path.Dir(name)+"/"+litterName), entry{Kind: litter}) {
			return true
		}
	}
	return false
}

// isBlend reports whether each byte of an entry is zero, or is that of one of the versions.
func isBlend(e entry, versions []entry) bool {
	for i := range len(e.Content) {
		has := func(v entry) bool { return i < len(v.Content) && v.Content[i] == e.Content[i] }
		if e.Content[i] != 0 && !slices.ContainsFunc(versions, has) {
			return false
		}
	}
	return true
}

func (h history) ruleFor(name string, e entry) rule {
	switch {
	case e.Kind == unreadable:
		return givenUp
	case len(entriesAt(h.passed, name)) == 1:
		return outside
	case e.Kind == absent || slices.Contains(entriesAt(h.passed, name), e):
		return notDone
	}
	return misread
}

// lostContents finds what a job has taken from one name, and has not put under the other.
func (h history) lostContents(got state) (found []violation) {
	kept, have := contents(h.ends[0]), contents(got)
	for _, s := range h.ends[1:] {
		there := contents(s)
		maps.DeleteFunc(kept, func(content, _ string) bool { return there[content] == "" })
	}
	for content, name := range kept {
		if have[content] == "" {
			found = append(found, violation{givenUp, "no file has the content of " + name})
		}
	}
	return found
}

// contents has a name for each whole content, without the backups.
func contents(s state) map[string]string {
	names := map[string]string{}
	for name, e := range s {
		if e.Kind == file && e.TornBy == "" && !within(name, "remote") && !inAStore(strings.TrimPrefix(name, "volume/live")) {
			names[e.Content] = name
		}
	}
	return names
}
