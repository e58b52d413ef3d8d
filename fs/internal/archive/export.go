package archive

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
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ExportOptions say how to export. The functions may be nil.
type ExportOptions struct {
	// Dense writes holes as zeros, for a tar that knows no sparse files.
	Dense bool
	// Problem gets each file that is missing from the archive, or wrong in it.
	Problem func(path string, err error)
	// Skipped gets what no tar can hold.
	Skipped func(path, reason string)
	// Progress counts the size of a regular file once for each name, holes included.
	Progress func(files, bytes int64)
}

// maxBuffered is the most data that is read only once. A larger file is read a
// first time to find damage, since a header cannot be taken back.
const maxBuffered = 16 << 20

// Export writes a pax tar of a directory's contents, in order of name, or of
// any other file under the given name. Files that cannot be read go to
// opts.Problem, and are no error. After an error, the stream has no end marker.
func Export(ctx context.Context, v *volume.Volume, top volume.Attr, name string, w io.Writer, opts ExportOptions) error {
	x := &exporter{ctx: ctx, v: v, opts: opts, out: bufio.NewWriterSize(w, 256<<10), linked: map[volume.ID]*linkedFile{}}
	if top.IsDir() {
		// GNU tar sets the attributes of "." last only if all names start with it.
		name = "."
	}
	if err := x.export(name, top.ID); err != nil {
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
	opts   ExportOptions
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

// unreadable reports a file that could not be read. It returns an error only
// if that is the end of the export.
func (x *exporter) unreadable(name string, id volume.ID, err error) error {
	switch {
	case x.ctx.Err() != nil:
		return x.ctx.Err()
	case errors.Is(err, syscall.ESTALE) && id.Frozen():
		return fmt.Errorf("%s: its snapshot was deleted: %w", name, err)
	}
	if x.opts.Problem != nil {
		x.opts.Problem(path.Clean(name), err)
	}
	return nil
}

func (x *exporter) export(name string, id volume.ID) error {
	if err := x.ctx.Err(); err != nil {
		return err
	}
	x.v.Hold(id)
	defer x.v.Release(id, 1)
	m, err := x.load(name, id)
	for attempts := 1; errors.Is(err, errShrank) && attempts < maxAttempts; attempts++ {
		m, err = x.load(name, id)
	}
	switch {
	case errors.Is(err, syscall.ESTALE) && !id.Frozen():
		return errDeleted
	case err != nil:
		return x.unreadable(name, id, err)
	case m.fileType() == syscall.S_IFSOCK:
		if x.opts.Skipped != nil {
			x.opts.Skipped(path.Clean(name), "a tar archive cannot hold a socket")
		}
		return nil
	}
	start, err := m.encode()
	if err != nil {
		return x.unreadable(name, id, err)
	}
	bytesBefore := x.bytes
	if _, err := x.out.Write(start); err != nil {
		return err
	} else if err := x.writeData(id, m); err != nil {
		return err
	}
	x.progress(1, bytesBefore+m.content-x.bytes)
	if m.isDir() {
		return x.exportEntries(name, id)
	}
	x.noteName(id, m)
	return nil
}

func (x *exporter) noteName(id volume.ID, m *member) {
	if first := x.linked[id]; first == nil && m.links > 1 {
		x.linked[id] = &linkedFile{m.name, m.links - 1}
	} else if first != nil {
		if first.namesLeft--; first.namesLeft == 0 {
			delete(x.linked, id)
		}
	}
}

func (x *exporter) exportEntries(name string, dir volume.ID) error {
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
		if err := x.exportEntry(name+"/"+e.Name, dir, e); err != nil {
			return err
		}
	}
	return nil
}

// exportEntry allows for the name's having been removed, or given to another
// file, since it was listed.
func (x *exporter) exportEntry(name string, dir volume.ID, e volume.Entry) error {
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

// load describes a file and makes sure that all of it can be read. Data of up
// to maxBuffered bytes is then in the buffer.
func (x *exporter) load(name string, id volume.ID) (*member, error) {
	attr, err := x.v.Attr(id)
	if err != nil {
		return nil, err
	}
	m := &member{name: name}
	if m.metadata, err = describe(x.v, &attr); err != nil {
		return nil, err
	}
	if m.isRegular() {
		m.content = m.size
	}
	switch first := x.linked[id]; {
	case first != nil:
		m.hardLink, m.target, m.size, m.xattrs = true, first.name, 0, nil
	case m.isDir():
		m.name += "/"
	case m.isRegular():
		if m.extents, err = x.extentsOf(id, m.size); err == nil {
			err = x.readAhead(id, m.extents)
		}
	}
	return m, err
}

func (x *exporter) extentsOf(id volume.ID, size int64) (extents []extent, err error) {
	if x.opts.Dense {
		return []extent{between(0, size)}, nil
	}
	for offset := int64(0); offset < size; {
		start, err := x.v.SeekData(id, offset)
		if errors.Is(err, syscall.ENXIO) || err == nil && start >= size {
			break
		} else if err != nil {
			return nil, err
		}
		if offset, err = x.v.SeekHole(id, start); errors.Is(err, syscall.ENXIO) {
			return nil, errShrank
		} else if err != nil {
			return nil, err
		}
		if offset > start {
			extents = append(extents, between(start, min(offset, size)))
		}
	}
	if tarfile.TotalLength(extents) < size {
		// What a truncation took must not pass for a hole.
		if attr, err := x.v.Attr(id); err != nil {
			return nil, err
		} else if attr.Size < size {
			return nil, errShrank
		}
	}
	return tarfile.FitMap(extents), nil
}

func (x *exporter) read(id volume.ID, offset int64, dst []byte) error {
	if err := x.ctx.Err(); err != nil {
		return err
	}
	n, err := x.v.Read(id, offset, dst)
	if err == nil && n < len(dst) {
		return errShrank
	}
	return err
}

func (x *exporter) readAhead(id volume.ID, extents []extent) error {
	buffered := tarfile.TotalLength(extents) <= maxBuffered
	x.buffer = x.buffer[:0]
	for offset, length := range chunksOf(extents) {
		start := 0
		if buffered {
			start = len(x.buffer)
		}
		x.buffer = slices.Grow(x.buffer[:start], int(length))[:start+int(length)]
		if err := x.read(id, offset, x.buffer[start:]); err != nil {
			return err
		}
	}
	return nil
}

// writeData writes exactly as much as the header has promised.
func (x *exporter) writeData(id volume.ID, m *member) error {
	total := tarfile.TotalLength(m.extents)
	if total <= maxBuffered {
		if _, err := x.out.Write(x.buffer[:total]); err != nil {
			return err
		}
		return writeZeros(x.out, tarfile.Padding(total))
	}
	x.buffer = slices.Grow(x.buffer[:0], chunkSize)
	left := total
	for offset, length := range chunksOf(m.extents) {
		chunk := x.buffer[:length]
		if err := x.read(id, offset, chunk); err != nil {
			err = fmt.Errorf("the archive has zeros for it from byte %d on: %w", offset, err)
			if err := x.unreadable(m.name, id, err); err != nil {
				return err
			}
			break
		}
		if _, err := x.out.Write(chunk); err != nil {
			return err
		}
		left -= length
		x.progress(0, length)
	}
	return writeZeros(x.out, left+tarfile.Padding(total))
}

func writeZeros(out *bufio.Writer, count int64) error {
	var zeros [tarfile.BlockSize]byte
	for ; count > 0; count -= tarfile.BlockSize {
		if _, err := out.Write(zeros[:min(count, tarfile.BlockSize)]); err != nil {
			return err
		}
	}
	return nil
}
