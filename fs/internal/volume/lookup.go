package volume

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
)

// MaxName is the length of the longest name, in bytes.
const MaxName = 255

func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// isOwn reports whether err is the volume's own answer. A wrapped errno is the
// host's, and says only that the store could not be used.
func isOwn(err error, errno syscall.Errno) bool { return err == errno } //nolint:errorlint // as above

// IsReserved reports whether a name is the one that leads to the snapshots.
func IsReserved(dir ID, name string) bool { return dir == Root && name == catalog.SnapshotsDir }

// Lookup describes the file that a directory holds under a name.
func (v *Volume) Lookup(dir ID, name string) (Attr, error) {
	if err := checkName(name); err != nil {
		return Attr{}, err
	}
	if IsReserved(dir, name) {
		return v.Attr(snapshotsID)
	}
	var id ID
	err := v.read(dir, func(tree *catalog.Tree) error {
		if dir == snapshotsID {
			snapshot, err := v.snapshots.find(tree, name)
			id = makeID(snapshot.ID, catalog.Root)
			return err
		}
		e, err := tree.Entry(dir.ino(), name)
		id = makeID(dir.snapshot(), e.Ino)
		return err
	})
	if err != nil {
		return Attr{}, err
	}
	return v.Attr(id)
}

// ParentOf returns the directory that holds a directory.
func ParentOf(dir *Attr) ID {
	if dir.ID != Root && dir.ID.ino() == catalog.Root {
		return snapshotsID
	}
	return makeID(dir.ID.snapshot(), dir.Parent)
}

const maxSymlinks = 40

// Resolve follows a slash-separated path from the root. It follows symbolic
// links within the volume, in the last element only if told to.
func (v *Volume) Resolve(name string, followLast bool) (Attr, error) {
	at, err := v.Attr(Root)
	rest := strings.Split(name, "/")
	for links := 0; len(rest) > 0 && err == nil; {
		element, dir := rest[0], at
		rest = rest[1:]
		switch {
		case !dir.IsDir():
			return Attr{}, syscall.ENOTDIR
		case element == "" || element == ".":
			continue
		case element == ".." && dir.ID == Root:
			return Attr{}, syscall.EXDEV
		case element == "..":
			at, err = v.Attr(ParentOf(&dir))
			continue
		}
		if at, err = v.Lookup(dir.ID, element); at.Type() != syscall.S_IFLNK || len(rest) == 0 && !followLast {
			continue
		}
		if links++; links > maxSymlinks {
			return Attr{}, syscall.ELOOP
		} else if path.IsAbs(at.Target) {
			return Attr{}, syscall.EXDEV
		}
		at, rest = dir, append(strings.Split(at.Target, "/"), rest...)
	}
	return at, err
}

// Entry is a name in a directory.
type Entry struct {
	Name string
	ID   ID
	Type uint32 // the S_IFMT bits
	// Cookie is where a listing goes on after this entry, whatever else is
	// added or removed. It is at least FirstCookie.
	Cookie uint64
}

// FirstCookie leaves two positions for "." and "..", which ReadDir does not list.
const FirstCookie = 3

// ReadDir returns up to limit entries that come after a cookie; 0 is the start.
func (v *Volume) ReadDir(dir ID, after uint64, limit int) (entries []Entry, err error) {
	err = v.read(dir, func(tree *catalog.Tree) error {
		if dir != snapshotsID {
			return tree.Entries(dir.ino(), after, func(e catalog.Entry) bool {
				entries = append(entries, Entry{e.Name, makeID(dir.snapshot(), e.Ino), e.Type, e.Cookie})
				return len(entries) < limit
			})
		}
		snapshots, err := v.snapshots.list(tree)
		snapshots = catalog.Seeing(snapshots, catalog.SnapshotID(max(after+1, FirstCookie)-FirstCookie), catalog.Undying)
		for _, s := range snapshots[:min(limit, len(snapshots))] {
			entries = append(entries, Entry{s.Name, makeID(s.ID, catalog.Root), syscall.S_IFDIR, FirstCookie + uint64(s.ID)})
		}
		return err
	})
	return entries, err
}

// EachEntry visits a directory's entries, which visit may change, until it fails.
func (v *Volume) EachEntry(dir ID, visit func(Entry) error) error {
	const batch = 256
	for after := uint64(0); ; {
		entries, err := v.ReadDir(dir, after, batch)
		for i := 0; i < len(entries) && err == nil; i++ {
			err, after = visit(entries[i]), entries[i].Cookie
		}
		if err != nil || len(entries) < batch {
			return err
		}
	}
}

// Walk visits top and all beneath it, directories first, with paths that start
// with name. It passes over files that are deleted meanwhile. As in io/fs,
// visit may return fs.SkipDir for a directory.
func (v *Volume) Walk(ctx context.Context, name string, top Attr, visit func(*treepath.Path, Attr) error) error {
	return v.walk(ctx, treepath.Top(name), top, visit)
}

func (v *Volume) walk(ctx context.Context, name *treepath.Path, top Attr, visit func(*treepath.Path, Attr) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := visit(name, top); errors.Is(err, fs.SkipDir) {
		return nil
	} else if err != nil || !top.IsDir() {
		return err
	}
	return v.EachEntry(top.ID, func(e Entry) error {
		attr, err := v.Attr(e.ID)
		if isOwn(err, syscall.ESTALE) && !e.ID.Frozen() {
			return nil
		} else if err != nil {
			return err
		}
		return v.walk(ctx, name.Join(e.Name), attr, visit)
	})
}
