package archive

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// errOmitted keeps a file that is left out of the import, and the directories above it.
var errOmitted = sourceError{errors.New("it would replace a directory with files that are excluded")}

func (im *importer) omits(p place, isDir bool) bool {
	return im.opts.Omit != nil && im.opts.Omit(im.atlas.path(im.atlas.dest, p), isDir)
}

// deleteUnless removes the entries of a directory that wanted turns down.
func (im *importer) deleteUnless(dir volume.ID, dirPath *treepath.Path, wanted func(volume.Entry) bool) {
	err := im.v.EachEntry(dir, func(e volume.Entry) error {
		if wanted(e) {
			return im.ctx.Err()
		}
		if err := im.remove(dir, e); err != nil && !errors.Is(err, errOmitted) {
			im.settle(dirPath.Join(e.Name).String(), err)
		}
		return im.ctx.Err()
	})
	if err != nil {
		im.settle(spell(dirPath), err)
	}
}

func (im *importer) empty(dir volume.ID) error {
	var kept error
	err := im.v.EachEntry(dir, func(e volume.Entry) error {
		err := im.remove(dir, e)
		if errors.Is(err, errOmitted) {
			kept, err = err, nil
		}
		return err
	})
	return cmp.Or(err, kept)
}

func (im *importer) remove(dir volume.ID, e volume.Entry) error {
	p, isDir := place{dir, e.Name}, e.Type == syscall.S_IFDIR
	err := im.ctx.Err()
	switch {
	case err != nil:
		return err
	case im.omits(p, isDir):
		return errOmitted
	case isDir:
		im.atlas.note(e.ID, p)
		if err = im.empty(e.ID); err == nil {
			err = im.unlink(p, true)
		}
	default:
		err = im.unlink(p, false)
	}
	if err == nil {
		im.v.AttrChanged(e.ID)
		im.report(removed, p)
		im.count(&im.result.Deleted, 1)
	} else if isGone(err) {
		return nil
	}
	return err
}
