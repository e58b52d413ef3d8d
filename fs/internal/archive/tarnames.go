package archive

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// No member can reach outside the destination, because its name is resolved
// from there one element at a time, and none of them is ".." or a link.

var errDotDot = errors.New(`a name in an archive may not contain ".."`)

// maxDepth keeps one small member from making a tree too deep to walk.
const maxDepth = 4096

// splitMemberName returns the elements of a name, taken as relative.
func splitMemberName(name string) ([]string, error) {
	names := slices.DeleteFunc(strings.Split(name, "/"), func(s string) bool { return s == "" || s == "." })
	if slices.Contains(names, "..") {
		return nil, errDotDot
	} else if len(names) > maxDepth {
		return nil, syscall.ENAMETOOLONG
	}
	return names, nil
}

type trailStep struct {
	name string
	id   volume.ID
}

// see notes that the stream names p, and reports whether it did before.
func (u *unpacker) see(p place) bool {
	repeated := u.hasSeen(p)
	u.seen[maphash.Comparable(u.seed, p)] = struct{}{}
	return repeated
}

func (u *unpacker) hasSeen(p place) bool {
	_, seen := u.seen[maphash.Comparable(u.seed, p)]
	return seen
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
	return u.makeDir(p, &old, plainDir())
}

// findLinkTarget returns the file in the destination that a hard link names.
func (u *unpacker) findLinkTarget(target string) (volume.ID, error) {
	refuse := func(cause error) (volume.ID, error) {
		return 0, blameSource(fmt.Errorf("hard link to %q: %w", target, cause))
	}
	names, err := splitMemberName(target)
	if err != nil {
		return refuse(err)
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
