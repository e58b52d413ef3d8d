package archive

import (
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// readable is what an import asks of a volume.
type readable interface {
	Store() *blockstore.Store
	Attr(id volume.ID) (volume.Attr, error)
	Lookup(dir volume.ID, name string) (volume.Attr, error)
	EachEntry(dir volume.ID, visit func(volume.Entry) error) error
	XattrNames(id volume.ID) ([]string, error)
	Xattr(id volume.ID, name string) ([]byte, error)
	Read(id volume.ID, offset int64, dst []byte) (int, error)
	SeekData(id volume.ID, offset int64) (int64, error)
}

// target is a volume, or a rehearsal of one.
type target interface {
	readable
	Create(dir volume.ID, name string, file volume.NewFile) (volume.Attr, error)
	CreateUnlinked(dir volume.ID, file volume.NewFile) (volume.Attr, error)
	Install(dir volume.ID, name string, file volume.WholeFile) (volume.ID, error)
	Link(id, dir volume.ID, name string, replace bool) error
	Unlink(dir volume.ID, name string) error
	Rmdir(dir volume.ID, name string) error

	Writable(ids ...volume.ID) error
	Write(id volume.ID, offset int64, data []byte) error
	SetAttr(id volume.ID, c volume.Change) error
	SetXattr(id volume.ID, c volume.XattrChange) error
	SetCodec(id volume.ID, c codec.Codec) error
	Sync() error
	Hold(id volume.ID)
	Release(id volume.ID, count uint32)
	ChangeName(dir volume.ID, name string, change func() error) error
	AttrChanged(id volume.ID)
}

// rehearsal is the target of a dry run. It can only read the volume, and
// remembers just the names that it was told to change.
type rehearsal struct {
	readable

	mu       sync.Mutex
	names    map[place]volume.ID // 0 for one that was removed
	invented volume.ID
}

// The id of a file that a rehearsal invents has a bit that no volume's has,
// and the file's type in its lowest bits.
const (
	inventedBit = volume.ID(1) << 63
	typeBits    = 16
)

func (r *rehearsal) Attr(id volume.ID) (attr volume.Attr, err error) {
	if id&inventedBit == 0 {
		return r.readable.Attr(id)
	}
	attr.ID, attr.Mode, attr.Links = id, uint32(id)&syscall.S_IFMT, 1
	return attr, nil
}

func (r *rehearsal) Lookup(dir volume.ID, name string) (volume.Attr, error) {
	switch id, changed := r.changed(dir, name); {
	case id != 0:
		return r.Attr(id)
	case len(name) > volume.MaxName:
		return volume.Attr{}, syscall.ENAMETOOLONG
	case changed || dir&inventedBit != 0:
		return volume.Attr{}, syscall.ENOENT
	}
	return r.readable.Lookup(dir, name)
}

// EachEntry leaves out what the rehearsal has put there, since no import deletes that.
func (r *rehearsal) EachEntry(dir volume.ID, visit func(volume.Entry) error) error {
	if dir&inventedBit != 0 {
		return nil
	}
	return r.readable.EachEntry(dir, func(e volume.Entry) error {
		if _, changed := r.changed(dir, e.Name); changed {
			return nil
		}
		return visit(e)
	})
}

func (r *rehearsal) changed(dir volume.ID, name string) (volume.ID, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	id, changed := r.names[place{dir, name}]
	return id, changed
}

// refuse answers as the volume would for a file that has one of chattr's flags.
func (r *rehearsal) refuse(id volume.ID, flags catalog.Flags) error {
	attr, err := r.Attr(id)
	if err == nil && attr.Flags&flags != 0 {
		return syscall.EPERM
	}
	return err
}

const protected = catalog.Immutable | catalog.AppendOnly

func (r *rehearsal) CreateUnlinked(dir volume.ID, file volume.NewFile) (volume.Attr, error) {
	if err := r.refuse(dir, catalog.Immutable); err != nil {
		return volume.Attr{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.invented++
	return r.Attr(inventedBit | r.invented<<typeBits | volume.ID(file.Mode&syscall.S_IFMT))
}

func (r *rehearsal) Create(dir volume.ID, name string, file volume.NewFile) (volume.Attr, error) {
	attr, err := r.CreateUnlinked(dir, file)
	if err != nil {
		return attr, err
	}
	return attr, r.Link(attr.ID, dir, name, true)
}

func (r *rehearsal) Install(dir volume.ID, name string, file volume.WholeFile) (volume.ID, error) {
	attr, err := r.Create(dir, name, file.NewFile)
	return attr.ID, err
}

func (r *rehearsal) Link(id, dir volume.ID, name string, _ bool) error {
	if err := r.refuse(id, protected); err != nil {
		return err
	}
	return r.point(dir, name, id)
}

// point makes a name lead to a file, or with 0 removes it.
func (r *rehearsal) point(dir volume.ID, name string, id volume.ID) error {
	forbidding := catalog.Immutable
	if old, err := r.Lookup(dir, name); err == nil && old.Flags&protected != 0 {
		return syscall.EPERM
	} else if err == nil {
		forbidding = protected
	}
	if err := r.refuse(dir, forbidding); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.names[place{dir, name}] = id
	return nil
}

func (r *rehearsal) Unlink(dir volume.ID, name string) error { return r.point(dir, name, 0) }
func (r *rehearsal) Rmdir(dir volume.ID, name string) error  { return r.Unlink(dir, name) }

func (*rehearsal) ChangeName(_ volume.ID, _ string, change func() error) error { return change() }

func (r *rehearsal) SetAttr(id volume.ID, _ volume.Change) error { return r.refuse(id, protected) }

func (r *rehearsal) SetXattr(id volume.ID, _ volume.XattrChange) error {
	return r.refuse(id, protected)
}

func (*rehearsal) Writable(...volume.ID) error           { return nil }
func (*rehearsal) Write(volume.ID, int64, []byte) error  { return nil }
func (*rehearsal) SetCodec(volume.ID, codec.Codec) error { return nil }
func (*rehearsal) Sync() error                           { return nil }
func (*rehearsal) Hold(volume.ID)                        {}
func (*rehearsal) Release(volume.ID, uint32)             {}
func (*rehearsal) AttrChanged(volume.ID)                 {}
