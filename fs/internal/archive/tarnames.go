package archive

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// No member can reach outside the destination, because its name is resolved
// from there one element at a time, and none of them is ".." or a link.

var errDotDot = errors.New(`a name in an archive may not contain ".."; make it with tar -C`)

// maxDepth keeps one small member from making a tree too deep to walk.
const maxDepth = 4096

var errTooDeep = fmt.Errorf("its name is past the limit of %d levels", maxDepth)

// splitMemberName returns the elements of a name, taken as relative.
func splitMemberName(name string) (names []string, err error) {
	for element := range strings.SplitSeq(name, "/") {
		switch {
		case element == "" || element == ".":
		case element == "..":
			return nil, errDotDot
		case len(names) == maxDepth:
			return nil, errTooDeep
		default:
			names = append(names, element)
		}
	}
	return names, nil
}

// omitsMember reports whether a member, or a directory above it, is left out.
func (u *unpacker) omitsMember(names []string, isDir bool) bool {
	if u.opts.Omit == nil {
		return false
	}
	whole, end := strings.Join(names, "/"), -1
	for _, name := range names {
		if end += 1 + len(name); u.opts.Omit(whole[:end], isDir || end < len(whole)) {
			return true
		}
	}
	return false
}

type trailStep struct {
	name string
	id   volume.ID
}

// see notes that the stream names p, and reports whether it did before.
func (u *unpacker) see(p place) bool {
	repeated := u.seen.has(p)
	u.seen.add(p)
	return repeated
}

// current is lookup, once all earlier members are in place at p.
func (u *unpacker) current(p place) (volume.Attr, error) {
	if u.busy[p] {
		u.awaitWorkers()
	}
	return u.lookup(p)
}

// makeParents returns the directory at the end of names, made as needed.
func (u *unpacker) makeParents(names []string) (volume.ID, error) {
	dir := u.top
	for depth, name := range names {
		p := place{dir, name}
		if _, replaced := u.postponed[p]; replaced {
			return 0, errBeneathFile(name)
		}
		if depth >= len(u.trail) || u.trail[depth].name != name {
			id, err := u.makeParent(p)
			if err != nil {
				return 0, err
			}
			u.trail = append(u.trail[:depth], trailStep{name, id})
		}
		dir = u.trail[depth].id
	}
	return dir, nil
}

func errBeneathFile(name string) error {
	return blameSource(fmt.Errorf("the archive has %q as a link or a file: %w", name, syscall.ENOTDIR))
}

func (u *unpacker) makeParent(p place) (volume.ID, error) {
	repeated := u.see(p)
	old, err := u.current(p)
	switch {
	case err != nil || old.IsDir():
		return old.ID, err
	case repeated && old.ID != 0:
		return 0, errBeneathFile(p.name)
	}
	id, err := u.makeDir(p, &old, plainDir())
	u.made[id] = true
	return id, err
}

// findLinkTarget returns the file in the destination that a hard link names.
func (u *unpacker) findLinkTarget(target string) (volume.ID, error) {
	refuse := func(cause error) (volume.ID, error) {
		return 0, blameSource(fmt.Errorf("hard link to %q: %w", shorten(target), cause))
	}
	names, err := splitMemberName(target)
	if err != nil {
		return refuse(err)
	} else if u.omitsMember(names, false) {
		return refuse(errors.New("that is excluded, and with it the data"))
	}
	id, isDir := u.top, true
	for _, name := range names {
		if !isDir {
			return refuse(syscall.ENOTDIR)
		}
		p := place{id, name}
		if file, ok := u.postponed[p]; ok {
			id, isDir = file.id, false
			continue
		}
		attr, err := u.current(p)
		if err != nil {
			return 0, err
		} else if attr.ID == 0 {
			return refuse(syscall.ENOENT)
		}
		id, isDir = attr.ID, attr.IsDir()
	}
	if isDir {
		return refuse(syscall.EISDIR)
	}
	return id, nil
}
