package export

import (
	"bufio"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// MaxBuffered is the most data that is read only once. A larger file is read a
// first time to find damage, since a header cannot be taken back.
const MaxBuffered = 16 << 20

// member is a file on its way into the archive.
type member struct {
	tarfile.Member
	links      uint32
	content    int64 // the size of a regular file, even as a hard link
	lostXattrs int
}

func describe(name string, attr *volume.Attr) *member {
	m := &member{links: attr.Links, Member: tarfile.Member{
		Name: name, Mode: attr.Mode, UID: attr.UID, GID: attr.GID, Device: attr.Device,
		Target: attr.Target, Atime: attr.Atime, Mtime: attr.Mtime,
	}}
	if attr.IsRegular() {
		m.Size, m.content = attr.Size, attr.Size
	}
	return m
}

// load describes a file and makes sure that all of it can be read. Data of up
// to MaxBuffered bytes is then in the buffer.
func (x *exporter) load(name string, id volume.ID) (*member, error) {
	attr, err := x.v.Attr(id)
	if err != nil {
		return nil, err
	}
	m := describe(name, &attr)
	if first := x.linked[id]; first != nil {
		m.HardLink, m.Target, m.Size = true, first.name, 0
		return m, nil
	}
	switch m.Xattrs, m.lostXattrs, err = xattrsOf(x.v, &attr); {
	case err != nil:
	case attr.IsDir():
		m.Name += "/"
	case attr.IsRegular():
		if m.Extents, err = x.extentsOf(id, m.Size); err == nil {
			err = x.readAhead(id, m.Extents)
		}
	}
	return m, err
}

func (x *exporter) extentsOf(id volume.ID, size int64) (extents []tarfile.Extent, err error) {
	if x.opts.Dense {
		return []tarfile.Extent{tarfile.Between(0, size)}, nil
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
			extents = append(extents, tarfile.Between(start, min(offset, size)))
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

func (x *exporter) readAhead(id volume.ID, extents []tarfile.Extent) error {
	buffered := tarfile.TotalLength(extents) <= MaxBuffered
	x.buffer = x.buffer[:0]
	for offset, length := range tarfile.Chunks(extents) {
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
func (x *exporter) writeData(name *treepath.Path, id volume.ID, m *member) error {
	total := tarfile.TotalLength(m.Extents)
	if total <= MaxBuffered {
		if _, err := x.out.Write(x.buffer[:total]); err != nil {
			return err
		}
		return writeZeros(x.out, tarfile.Padding(total))
	}
	x.buffer = slices.Grow(x.buffer[:0], tarfile.ChunkSize)
	left := total
	for offset, length := range tarfile.Chunks(m.Extents) {
		chunk := x.buffer[:length]
		if err := x.read(id, offset, chunk); err != nil {
			err = fmt.Errorf("the archive has zeros for it from byte %d on: %w", offset, err)
			if err := x.unreadable(name, id, err); err != nil {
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
