package archive

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// SplitDest returns the names that lead from the root to a destination, or why
// no volume could have it.
func SplitDest(dest string) ([]string, error) {
	clean := path.Clean(strings.TrimLeft(dest, "/"))
	switch names := strings.Split(clean, "/"); {
	case clean == ".":
		return nil, nil
	case names[0] == "..":
		return nil, fmt.Errorf("the destination %s is outside the volume", dest)
	case volume.IsReserved(volume.Root, names[0]):
		return nil, fmt.Errorf("the destination %s is among the snapshots: %w", dest, syscall.EROFS)
	default:
		return names, nil
	}
}

// plainDir is a directory that the source does not describe.
func plainDir() volume.NewFile {
	return volume.NewFile{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

// makeDest returns the destination directory, made with its parents as needed.
// It follows no link, since an earlier source may have left one that leads to another's files.
func (im *importer) makeDest(dest string) (volume.ID, error) {
	names, err := SplitDest(dest)
	if err != nil {
		return 0, err
	}
	dir := volume.Root
	for i, name := range names {
		p := place{dir, name}
		old, err := im.lookup(p)
		switch {
		case err != nil:
		case old.ID == 0:
			dir, err = im.makeDir(p, &old, plainDir())
		case old.IsDir():
			dir = old.ID
		case old.Type() == syscall.S_IFLNK:
			err = errors.New(path.Join(names[:i+1]...) + " is a symbolic link to " + old.Target + "; name the directory itself, or remove the link")
		default:
			err = syscall.ENOTDIR
		}
		if err != nil {
			return 0, fmt.Errorf("the destination %s: %w", dest, err)
		}
	}
	im.atlas.dest = dir
	return dir, nil
}
