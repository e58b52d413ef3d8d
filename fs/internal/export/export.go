// Package export writes a tree of a volume as a tar stream.
package export

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Options say how to export. The functions may be nil.
type Options struct {
	// Dense writes holes as zeros, for a tar that knows no sparse files.
	Dense bool
	// Output is the file that the archive goes to, if the volume has it.
	Output volume.ID
	// Problem gets each file that is missing from the archive, or wrong in it.
	Problem func(path string, err error)
	// Skipped gets Output, and what no tar can hold.
	Skipped func(path, reason string)
	// Progress counts the size of a regular file once for each name, holes included.
	Progress func(files, bytes int64)
}

// Tar writes a pax tar of a directory's contents, in order of name, or of
// any other file under the given name. Files that cannot be read go to
// opts.Problem, and are no error. After an error, the stream has no end marker.
func Tar(ctx context.Context, v *volume.Volume, top volume.Attr, name string, w io.Writer, opts Options) error {
	x := &exporter{ctx: ctx, v: v, opts: opts, out: bufio.NewWriterSize(w, 256<<10), linked: map[volume.ID]*linkedFile{}}
	if top.IsDir() {
		// GNU tar sets the attributes of "." last only if all names start with it.
		name = "."
	}
	if err := x.export(treepath.Top(name), top.ID); err != nil {
		return err
	}
	if err := writeZeros(x.out, tarfile.EndMarkerSize); err != nil {
		return err
	}
	return x.out.Flush()
}

type exporter struct {
	ctx    context.Context
	v      *volume.Volume
	opts   Options
	out    *bufio.Writer
	buffer []byte
	linked map[volume.ID]*linkedFile

	files, bytes int64
}

// linkedFile is in the archive, and has more names to come.
type linkedFile struct {
	name      string
	namesLeft uint32
}

var (
	errShrank  = errors.New("it shrank while it was read")
	errDeleted = errors.New("the file was deleted during the export")
)

// maxAttempts is how often to try a file that keeps changing.
const maxAttempts = 3

func (x *exporter) progress(files, bytes int64) {
	x.files, x.bytes = x.files+files, x.bytes+bytes
	if x.opts.Progress != nil {
		x.opts.Progress(x.files, x.bytes)
	}
}

func (x *exporter) skip(name *treepath.Path, reason string) {
	if x.opts.Skipped != nil {
		x.opts.Skipped(path.Clean(name.String()), reason)
	}
}

// unreadable reports a file that could not be read. It returns an error only
// if that is the end of the export.
func (x *exporter) unreadable(name *treepath.Path, id volume.ID, err error) error {
	switch {
	case x.ctx.Err() != nil:
		return x.ctx.Err()
	case errors.Is(err, syscall.ESTALE) && id.Frozen():
		return fmt.Errorf("%s: its snapshot was deleted: %w", name, err)
	}
	if x.opts.Problem != nil {
		x.opts.Problem(path.Clean(name.String()), err)
	}
	return nil
}

func (x *exporter) export(name *treepath.Path, id volume.ID) error {
	if err := x.ctx.Err(); err != nil {
		return err
	}
	if id == x.opts.Output {
		x.skip(name, "it is the archive itself, and was left out")
		return nil
	}
	x.v.Hold(id)
	defer x.v.Release(id, 1)
	m, err := x.load(name.String(), id)
	for attempts := 1; errors.Is(err, errShrank) && attempts < maxAttempts; attempts++ {
		m, err = x.load(name.String(), id)
	}
	switch {
	case errors.Is(err, syscall.ESTALE) && !id.Frozen():
		return errDeleted
	case err != nil:
		return x.unreadable(name, id, err)
	case m.Mode&syscall.S_IFMT == syscall.S_IFSOCK:
		x.skip(name, "a tar archive cannot hold a socket")
		return nil
	}
	start, err := m.Encode()
	if err != nil {
		return x.unreadable(name, id, err)
	}
	if m.lostXattrs > 0 && x.opts.Problem != nil {
		x.opts.Problem(path.Clean(m.Name), fmt.Errorf("exported, but %d of its %w", m.lostXattrs, ErrXattrsLeftOut))
	}
	bytesBefore := x.bytes
	if _, err := x.out.Write(start); err != nil {
		return err
	} else if err := x.writeData(name, id, m); err != nil {
		return err
	}
	x.progress(1, bytesBefore+m.content-x.bytes)
	if m.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		return x.exportEntries(name, id)
	}
	x.noteName(id, m)
	return nil
}

func (x *exporter) noteName(id volume.ID, m *member) {
	if first := x.linked[id]; first == nil && m.links > 1 {
		x.linked[id] = &linkedFile{m.Name, m.links - 1}
	} else if first != nil {
		if first.namesLeft--; first.namesLeft == 0 {
			delete(x.linked, id)
		}
	}
}

func (x *exporter) exportEntries(name *treepath.Path, dir volume.ID) error {
	var entries []volume.Entry
	err := x.v.EachEntry(dir, func(e volume.Entry) error {
		entries = append(entries, e)
		return x.ctx.Err()
	})
	if err != nil {
		if err := x.unreadable(name, dir, err); err != nil {
			return err
		}
	}
	slices.SortFunc(entries, func(a, b volume.Entry) int { return strings.Compare(a.Name, b.Name) })
	for _, e := range entries {
		if err := x.exportEntry(name.Join(e.Name), dir, e); err != nil {
			return err
		}
	}
	return nil
}

// exportEntry allows for the name's having been removed, or given to another
// file, since it was listed.
func (x *exporter) exportEntry(name *treepath.Path, dir volume.ID, e volume.Entry) error {
	for range maxAttempts {
		if err := x.export(name, e.ID); !errors.Is(err, errDeleted) {
			return err
		}
		attr, err := x.v.Lookup(dir, e.Name)
		if errors.Is(err, syscall.ENOENT) {
			return nil
		} else if err != nil {
			return x.unreadable(name, dir, err)
		}
		e.ID = attr.ID
	}
	return x.unreadable(name, dir, errDeleted)
}
