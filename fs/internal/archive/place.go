package archive

import (
	"errors"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// place is a name in a directory of the volume.
type place struct {
	dir  volume.ID
	name string
}

// lookup describes what is at p. If nothing is, the ID is 0.
func (im *importer) lookup(p place) (volume.Attr, error) {
	if volume.IsReserved(p.dir, p.name) {
		return volume.Attr{}, errReserved
	}
	attr, err := im.v.Lookup(p.dir, p.name)
	if isGone(err) {
		return volume.Attr{}, nil
	} else if attr.IsDir() {
		im.atlas.note(attr.ID, p)
	}
	return attr, err
}

// claim reports whether old is free to stand for a source file. Of names that
// are no longer linked in the source, only the first may keep the inode.
func (im *importer) claim(old *volume.Attr) bool {
	if old.Links == 1 {
		return true
	}
	im.claimsMu.Lock()
	defer im.claimsMu.Unlock()
	_, taken := im.claims[old.ID]
	im.claims[old.ID] = struct{}{}
	return !taken
}

// reusable describes old if that can stand for the file, by its size and mtime. Otherwise it returns nil.
func (im *importer) reusable(old *volume.Attr, m *metadata) (*metadata, error) {
	if !m.sameContent(old) {
		return nil, nil
	}
	have, err := describe(im.v, old)
	// A change in place would reach names that the source does not have.
	if err != nil || !m.sameAttributes(&have) && old.Links > max(m.links, 1) || !im.claim(old) {
		return nil, err
	}
	return &have, nil
}

// reuse brings the attributes of old up to date, and counts it.
func (im *importer) reuse(p place, old *volume.Attr, have, m *metadata) error {
	changed := !m.sameAttributes(have)
	if changed {
		defer im.v.AttrChanged(old.ID)
		if err := m.applyTo(im.v, old.ID, have.xattrs, nil); err != nil {
			return err
		}
		im.report(modified, p)
	}
	im.countFile(changed)
	return nil
}

// link puts a file at p in place of old, whatever that is, and counts it.
func (im *importer) link(id volume.ID, p place, old *volume.Attr) error {
	if old.ID == id {
		im.countFile(false)
		return nil
	}
	if old.IsDir() {
		if im.omits(p, true) {
			return errOmitted
		} else if err := im.empty(old.ID); err != nil {
			return err
		}
		if err := im.unlink(p, true); err != nil {
			return err
		}
	}
	if err := im.v.ChangeName(p.dir, p.name, func() error { return im.v.Link(id, p.dir, p.name, true) }); err != nil {
		return err
	}
	im.v.AttrChanged(id)
	im.replaced(p, old)
	return nil
}

func (im *importer) unlink(p place, isDir bool) error {
	remove := im.v.Unlink
	if isDir {
		remove = im.v.Rmdir
	}
	return im.v.ChangeName(p.dir, p.name, func() error { return remove(p.dir, p.name) })
}

// replaced announces and counts a file that has taken the place of old.
func (im *importer) replaced(p place, old *volume.Attr) {
	if old.ID != 0 {
		im.v.AttrChanged(old.ID)
	}
	im.report(markFor(old), p)
	im.countFile(true)
}

func markFor(old *volume.Attr) byte {
	if old.ID == 0 {
		return added
	}
	return modified
}

// makeDir puts a new directory at p in place of old, which is none.
func (im *importer) makeDir(p place, old *volume.Attr, dir volume.NewFile) (volume.ID, error) {
	if old.ID != 0 {
		if err := im.unlink(p, false); err != nil {
			return 0, err
		}
		im.v.AttrChanged(old.ID)
	}
	var attr volume.Attr
	err := im.v.ChangeName(p.dir, p.name, func() (err error) {
		attr, err = im.v.Create(p.dir, p.name, dir)
		return err
	})
	if err != nil {
		return 0, err
	}
	im.atlas.note(attr.ID, p)
	im.report(markFor(old), p)
	return attr.ID, im.setCodec(attr.ID)
}

// finishDir sets the attributes of a directory whose entries are all in place.
func (im *importer) finishDir(id volume.ID, m *metadata) (changed bool, err error) {
	attr, err := im.v.Attr(id)
	if err != nil {
		return false, err
	}
	have, err := describe(im.v, &attr)
	if err != nil || m.sameAttributes(&have) {
		return false, err
	}
	defer im.v.AttrChanged(id)
	return true, m.applyTo(im.v, id, have.xattrs, nil)
}

// countDir counts a directory beneath the destination. A fresh one was reported when it was made.
func (im *importer) countDir(id volume.ID, fresh, changed bool) {
	if changed && !fresh {
		im.report(modified, im.atlas.placeOf(id))
	}
	im.countFile(changed || fresh)
}

// cannotLink reports whether a link failed for a reason that a copy would not have.
func cannotLink(err error) bool { return isGone(err) || errors.Is(err, syscall.EMLINK) }
