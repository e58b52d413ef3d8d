// Package frozen reads one snapshot by the inode numbers of the live tree. It
// does so in questions and answers, which can cross to the process that has the store open.
package frozen

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Kind says what a question is for.
type Kind uint8

// The kinds of question, with the fields that each one uses.
const (
	Lookup     Kind = iota // Name, which may be "." for any file, or ".."; Attr
	List                   // Offset, a cookie, and Count; Attr and Entries
	Read                   // Offset, Count and Local; Data
	SeekData               // Offset; Offset
	SeekHole               // the same
	Xattr                  // Name; Data
	XattrNames             // Names
)

// maxCount bounds what a question can make the other process allocate.
const maxCount = 1 << 20

// Question is about one file.
type Question struct {
	Kind   Kind
	ID     volume.ID
	Name   string
	Offset int64
	Count  int
	Local  bool // a read fails with EAGAIN rather than wait for the remote
}

// Answer holds a result, unless it has an Errno or a Failure.
type Answer struct {
	Errno   syscall.Errno // ESTALE once the snapshot has been deleted
	Failure string        // of the store

	Attr    volume.Attr
	Entries []Entry
	Data    []byte // a read uses the room that this has
	Offset  int64
	Names   []string
}

// Entry is a name in a directory. Its Attr is nil if that cannot be read, and a lookup then tells why.
type Entry struct {
	volume.Entry
	Attr *volume.Attr
}

// Asker fills an empty answer. It fails only if it cannot reach the snapshot.
type Asker interface {
	Ask(Question, *Answer) error
}

// Summary describes a snapshot.
type Summary struct {
	ID             catalog.SnapshotID
	Time           time.Time
	Inodes, Stored uint64
}

// Is tells a snapshot from any other of the same name, in another store too.
func (s Summary) Is(other Summary) bool { return s.ID == other.ID && s.Time.Equal(other.Time) }

// Tree is a snapshot of an open volume.
type Tree struct {
	Summary
	v    *volume.Volume
	base volume.ID // what the snapshot's ids are above the live tree's
}

// Open finds a snapshot.
func Open(v *volume.Volume, name string) (*Tree, error) {
	root, err := v.SnapshotRoot(name)
	if err != nil {
		return nil, err
	}
	all, err := v.Snapshots()
	if err != nil {
		return nil, err
	}
	id := catalog.SnapshotID(root.ID >> catalog.InoBits)
	for _, s := range catalog.Seeing(all, id, id+1) {
		return &Tree{Summary{s.ID, s.Time, s.Inodes, s.Stored}, v, root.ID - volume.Root}, nil
	}
	return Open(v, name) // it has just been deleted
}

// Ask implements Asker.
func (t *Tree) Ask(q Question, a *Answer) error {
	err := t.answer(q, a)
	if errno, bare := err.(syscall.Errno); bare { //nolint:errorlint // wrapped ones are the host's
		a.Errno = errno
	} else if err != nil {
		a.Failure = err.Error()
	}
	return nil
}

func (t *Tree) read(id volume.ID, q Question, dst []byte) (int, error) {
	if !q.Local {
		return t.v.Read(id, q.Offset, dst)
	}
	n, err := t.v.Until(volume.AtOnce).Read(id, q.Offset, dst)
	if errors.Is(err, context.Canceled) {
		return 0, syscall.EAGAIN
	}
	return n, err
}

func (t *Tree) answer(q Question, a *Answer) (err error) {
	if q.ID >= volume.ID(catalog.MaxIno) {
		return syscall.ESTALE // from a handle of another mount
	} else if q.Count < 0 || q.Count > maxCount {
		return syscall.EINVAL
	}
	switch id := t.base + q.ID; q.Kind {
	case Lookup:
		a.Attr, err = t.lookup(id, q.Name)
	case List:
		if a.Attr, err = t.attr(id); err == nil {
			a.Entries, err = t.list(id, uint64(q.Offset), q.Count)
		}
	case Read:
		if cap(a.Data) < q.Count {
			a.Data = make([]byte, q.Count)
		}
		var n int
		n, err = t.read(id, q, a.Data[:q.Count])
		a.Data = a.Data[:n]
	case SeekData:
		a.Offset, err = t.v.SeekData(id, q.Offset)
	case SeekHole:
		a.Offset, err = t.v.SeekHole(id, q.Offset)
	case Xattr:
		var value []byte
		value, err = t.v.Xattr(id, q.Name)
		a.Data = append(a.Data, value...)
	case XattrNames:
		a.Names, err = t.v.XattrNames(id)
	default:
		err = syscall.EOPNOTSUPP
	}
	return err
}

func (t *Tree) attr(id volume.ID) (volume.Attr, error) {
	attr, err := t.v.Attr(id)
	if attr.ID -= t.base; err == nil && attr.Links == 0 {
		err = syscall.ESTALE
	}
	return inUTC(attr), err
}

// inUTC lets times cross to another process: gob refuses some old local zones.
func inUTC(a volume.Attr) volume.Attr {
	a.Atime, a.Mtime, a.Ctime, a.Btime = a.Atime.UTC(), a.Mtime.UTC(), a.Ctime.UTC(), a.Btime.UTC()
	return a
}

func (t *Tree) lookup(id volume.ID, name string) (volume.Attr, error) {
	if name != "." && name != ".." {
		attr, err := t.v.Lookup(id, name)
		attr.ID -= t.base
		return inUTC(attr), err
	}
	attr, err := t.attr(id)
	if err != nil || name == "." {
		return attr, err
	}
	return t.attr(t.base + volume.ID(attr.Parent))
}

func (t *Tree) list(dir volume.ID, after uint64, count int) ([]Entry, error) {
	names, err := t.v.ReadDir(dir, after, count)
	entries := make([]Entry, len(names))
	for i, e := range names {
		if attr, err := t.attr(e.ID); err == nil {
			entries[i].Attr = &attr
		}
		e.ID -= t.base
		entries[i].Entry = e
	}
	return entries, err
}
