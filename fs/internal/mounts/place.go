package mounts

import (
	"path/filepath"
	"slices"
	"strings"
)

// Place is where a canonical path leads. The mount table alone decides that,
// so finding it waits for no filesystem, and the path need not exist.
type Place struct {
	Path string
	// Mount shows at Path. It is zero if the table has none, as in a chroot.
	Mount Mount
	// Folder is the path from the root of the mount's filesystem, of which a bind mount may show only a part.
	Folder string

	crossed []Mount // on the way from the root, ending with Mount
	table   table
}

// Locate finds where a canonical path leads.
func Locate(path string) Place { return readTable().locate(path) }

func (t table) locate(path string) Place {
	p := Place{Path: path, Folder: path, table: t}
	above := slices.DeleteFunc(slices.Clone(t), func(m Mount) bool { return !Within(path, m.Point) })
	for range above {
		next, ok := nextCrossed(above, p.Mount)
		if !ok {
			break
		}
		p.Mount, p.Folder, p.crossed = next, next.folderOf(path), append(p.crossed, next)
	}
	return p
}

// nextCrossed picks the mount that a lookup enters from another, or with a zero
// one, first of all. The nearest hides those that lie deeper.
func nextCrossed(above []Mount, from Mount) (next Mount, ok bool) {
	for _, m := range above {
		// A lookup starts beneath whatever has been mounted on the root since.
		follows := m.parent == from.id && m.Point != "/"
		if from == (Mount{}) {
			follows = !slices.ContainsFunc(above, func(other Mount) bool { return other.id == m.parent && other.id != m.id })
		}
		if follows && (!ok || len(m.Point) <= len(next.Point)) {
			next, ok = m, true
		}
	}
	return next, ok
}

// sharesRootWith reports whether the folders of two mounts can be compared. NFS gives
// several exports one device, and calls the top of each "/".
func (m Mount) sharesRootWith(other Mount) bool {
	return m.Device == other.Device && m.Source == other.Source
}

func (m Mount) folderOf(path string) string {
	return filepath.Join(m.Root, strings.TrimPrefix(path, m.Point))
}

// Is reports whether a canonical path leads to the same directory, as a bind mount may.
func (p Place) Is(path string) bool {
	other := p.table.locate(path)
	return p.Mount.sharesRootWith(other.Mount) && p.Folder == other.Folder
}

// Within reports whether p is the directory at a canonical path or lies beneath it, by any way to it.
func (p Place) Within(dir string) bool {
	top := p.table.locate(dir)
	return Within(p.Path, dir) || slices.ContainsFunc(p.crossed, func(m Mount) bool {
		return m.sharesRootWith(top.Mount) && Within(m.folderOf(p.Path), top.Folder)
	})
}

// Overlaps reports whether one of p and a canonical path lies within the other.
func (p Place) Overlaps(dir string) bool { return p.Within(dir) || p.table.locate(dir).Within(p.Path) }

// InVolume reports whether p lies in the mounted volume of the store at a canonical path.
func (p Place) InVolume(store string) bool {
	return p.Mount.IsRdcfs() && p.table.locate(store).Is(p.Mount.Source)
}

// Needs reports whether p is reached through the volume of the store at a canonical path,
// or through another whose store is.
func (p Place) Needs(store string) bool {
	own, seen := p.table.locate(store), map[int]bool{}
	for rest := slices.Clone(p.crossed); len(rest) > 0; rest = rest[1:] {
		m := rest[0]
		if !m.IsOurs() || seen[m.id] {
			continue
		} else if own.Is(m.Store()) {
			return true
		}
		seen[m.id] = true
		rest = append(rest, p.table.locate(m.Store()).crossed...)
	}
	return false
}

// Aliases returns the mountpoints at which p, or a part of it, shows again.
func (p Place) Aliases() (points []string) {
	for _, m := range p.table {
		if m.sharesRootWith(p.Mount) && Within(m.Root, p.Folder) && p.table.locate(m.Point).Mount == m {
			points = append(points, m.Point)
		}
	}
	return points
}
