package diff

import (
	"cmp"
	"iter"
	"math/bits"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// inoSet keeps neighbours in one word, since files that change together were often made together.
type inoSet map[catalog.Ino]uint64

func (s inoSet) add(ino catalog.Ino)      { s[ino/64] |= 1 << (ino % 64) }
func (s inoSet) has(ino catalog.Ino) bool { return s[ino/64]&(1<<(ino%64)) != 0 }

func (s inoSet) all() iter.Seq[catalog.Ino] {
	return func(yield func(catalog.Ino) bool) {
		for group, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(group*64 + catalog.Ino(bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// mark fills in what the walk must look at.
func (d *differ) mark() error {
	var names int64 // of the changed files, other than directories
	err := catalog.Touched(d.ctx, d.before, d.after, func(ino catalog.Ino) error {
		after, afterErr := open(d.after, ino)
		if isNameless(&after, afterErr) {
			return nil
		}
		before, beforeErr := open(d.before, ino)
		if isNameless(&before, beforeErr) {
			return nil
		} else if err := cmp.Or(beforeErr, afterErr); err != nil {
			return err
		}
		same, err := d.same(&before, &after)
		if !same {
			d.changed.add(ino)
		}
		switch {
		case err != nil:
			return err
		case after.IsDir():
			return d.enter(ino)
		case same:
			return nil
		}
		names += int64(after.Links)
		return d.enter(after.Parent)
	})
	if err != nil || names == 0 {
		return err
	}
	found, err := d.countChangedNames()
	d.enterAll = found < names
	return err
}

// isNameless reports whether a tree lacks a file, which its directories then show.
func isNameless(f *file, err error) bool {
	return err == syscall.ESTALE || err == nil && f.Links == 0 //nolint:errorlint // a wrapped one is the disk's
}

// enter marks a directory and those above it. A file's hint may name one that is gone.
func (d *differ) enter(dir catalog.Ino) error {
	for !d.entered.has(dir) {
		f, err := open(d.after, dir)
		if isNameless(&f, err) {
			return nil
		} else if err != nil {
			return err
		}
		d.entered.add(dir)
		dir = f.Parent
	}
	return nil
}

// countChangedNames counts the names that changed files have in the marked
// directories. An inode knows of one directory only, and may be wrong about that.
func (d *differ) countChangedNames() (found int64, err error) {
	for dir := range d.entered.all() {
		err := d.after.Entries(dir, 0, func(e catalog.Entry) bool {
			if !isDir(e) && d.changed.has(e.Ino) {
				found++
			}
			return true
		})
		if err := cmp.Or(err, d.ctx.Err()); err != nil {
			return 0, err
		}
	}
	return found, nil
}
