package archive

import (
	"sync"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// content takes the data of a regular file.
type content struct {
	im  *importer
	put func(offset int64, data []byte) error
}

func (c *content) write(offset int64, data []byte) error {
	if err := c.im.ctx.Err(); err != nil || len(data) == 0 {
		return err
	}
	if err := c.put(offset, data); err != nil {
		return err
	}
	c.im.count(&c.im.result.Bytes, int64(len(data)))
	return nil
}

// store puts a new file at p in place of old, whatever that is, and counts it.
// If it is regular, fill writes its data, and may correct m, but not to a larger size.
func (im *importer) store(p place, m *metadata, old *volume.Attr, fill func(*content) error) (volume.ID, error) {
	if whole := m.wholeFile(); whole.Fits(m.size) && !old.IsDir() {
		return im.install(p, m, old, fill)
	}
	id, err := im.build(p.dir, m, fill)
	if err != nil {
		return 0, err
	}
	defer im.v.Release(id, 1)
	return id, im.link(id, p, old)
}

var installBuffers = sync.Pool{New: func() any { return new([volume.MaxInstall]byte) }}

// install gathers a small file in memory, and stores it in one transaction.
func (im *importer) install(p place, m *metadata, old *volume.Attr, fill func(*content) error) (volume.ID, error) {
	buffer := installBuffers.Get().(*[volume.MaxInstall]byte)
	defer installBuffers.Put(buffer)
	if m.isRegular() {
		clear(buffer[:m.size])
		err := fill(&content{im, func(offset int64, data []byte) error {
			copy(buffer[offset:m.size], data)
			return nil
		}})
		if err != nil {
			return 0, err
		}
	}
	whole := m.wholeFile()
	if m.isRegular() {
		whole.Data = buffer[:m.size]
	}
	id, err := im.v.Install(p.dir, p.name, whole)
	if err == nil {
		im.replaced(p, old)
	}
	return id, err
}

// build makes a file with no name, which the caller must release.
func (im *importer) build(dir volume.ID, m *metadata, fill func(*content) error) (volume.ID, error) {
	attr, err := im.v.CreateUnlinked(dir, m.newFile())
	if err != nil {
		return 0, err
	}
	var size *int64
	inherited, err := describe(im.v, &attr)
	if err == nil && m.isRegular() {
		// Setting the size makes a hole at the end.
		size = &m.size
		err = fill(&content{im, func(offset int64, data []byte) error { return im.v.Write(attr.ID, offset, data) }})
	}
	if err == nil {
		err = m.applyTo(im.v, attr.ID, inherited.xattrs, size)
	}
	if err != nil {
		im.v.Release(attr.ID, 1)
		return 0, err
	}
	return attr.ID, nil
}
