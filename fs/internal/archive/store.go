package archive

import (
	"errors"
	"sync"

	"github.com/rdcfs/rdcfs/fs/internal/heal"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// sink takes the data of a regular file, in order, and at most tarfile.ChunkSize at a time.
type sink func(offset int64, data []byte) error

// filler gives a file's data to a sink. It may correct the file's metadata, but not to a larger size.
type filler func(sink) error

// counting returns a sink that counts its bytes, and stops with the import.
func (im *importer) counting(write sink) sink {
	return func(offset int64, data []byte) error {
		if err := im.ctx.Err(); err != nil || len(data) == 0 {
			return err
		}
		if err := write(offset, data); err != nil {
			return err
		}
		im.count(&im.result.Bytes, int64(len(data)))
		return nil
	}
}

// update makes p hold the file that m describes, and counts it. It returns old's ID if that could stay.
func (im *importer) update(p place, m *metadata, old *volume.Attr, fill filler) (volume.ID, error) {
	have, err := im.reusable(old, m)
	if err != nil {
		return 0, err
	}
	return im.storeOrReuse(p, m, old, have, fill)
}

func (im *importer) mustCompare(m *metadata) bool { return im.opts.Checksum && m.isRegular() }

// storeOrReuse is update, given what reusable has said.
func (im *importer) storeOrReuse(p place, m *metadata, old *volume.Attr, have *metadata, fill filler) (volume.ID, error) {
	switch {
	case have == nil && im.opts.DryRun: // the data need not be read
		im.count(&im.result.Bytes, m.size)
		return im.store(p, m, old, func(sink) error { return nil })
	case have == nil:
		return im.store(p, m, old, fill)
	case im.mustCompare(m):
		if id, err := im.storeUnlessSame(p, m, old, fill); !errors.Is(err, errSame) {
			return id, err
		}
	}
	return old.ID, im.reuse(p, old, have, m)
}

// storeUnlessSame also heals old from the new file, since snapshots may keep it.
func (im *importer) storeUnlessSame(p place, m *metadata, old *volume.Attr, fill filler) (volume.ID, error) {
	im.v.Hold(old.ID)
	defer im.v.Release(old.ID, 1)
	id, err := im.store(p, m, old, im.unlessSame(old, m, fill))
	if err != nil || im.opts.DryRun {
		return id, err
	}
	if err := heal.Pieces(im.ctx, im.v, old.ID, id); !isGone(err) {
		return id, err
	}
	return id, nil
}

// store puts a new file at p in place of old, whatever that is, and counts it.
func (im *importer) store(p place, m *metadata, old *volume.Attr, fill filler) (volume.ID, error) {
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
func (im *importer) install(p place, m *metadata, old *volume.Attr, fill filler) (volume.ID, error) {
	buffer := installBuffers.Get().(*[volume.MaxInstall]byte)
	defer installBuffers.Put(buffer)
	if m.isRegular() {
		clear(buffer[:m.size])
		err := fill(im.counting(func(offset int64, data []byte) error {
			copy(buffer[offset:m.size], data)
			return nil
		}))
		if err != nil {
			return 0, err
		}
	}
	whole := m.wholeFile()
	if m.isRegular() {
		whole.Data, whole.Codec = buffer[:m.size], im.opts.Codec
	}
	var id volume.ID
	err := im.v.ChangeName(p.dir, p.name, func() (err error) {
		id, err = im.v.Install(p.dir, p.name, whole)
		return err
	})
	if err == nil {
		im.replaced(p, old)
	}
	return id, err
}

// build makes a file with no name, which the caller must release.
func (im *importer) build(dir volume.ID, m *metadata, fill filler) (volume.ID, error) {
	attr, err := im.v.CreateUnlinked(dir, m.newFile())
	if err != nil {
		return 0, err
	}
	var size *int64
	inherited, err := describe(im.v, &attr)
	if err == nil && m.isRegular() {
		err = im.setCodec(attr.ID)
	}
	if err == nil && m.isRegular() {
		// Setting the size makes a hole at the end.
		size = &m.size
		err = fill(im.counting(func(offset int64, data []byte) error { return im.v.Write(attr.ID, offset, data) }))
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

func (im *importer) setCodec(id volume.ID) error {
	if im.opts.Codec == 0 {
		return nil
	}
	return im.v.SetCodec(id, im.opts.Codec)
}
