package volume

import (
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// NoteAccess sets a file's access time to now, and reports whether it did. With
// relative, it does so only after a change or after a day, as under relatime.
func (v *Volume) NoteAccess(id ID, now time.Time, relative bool) bool {
	attr, err := v.Attr(id)
	isFresh := attr.Atime.After(attr.Mtime) && attr.Atime.After(attr.Ctime) && !attr.Atime.Equal(attr.Btime) && now.Sub(attr.Atime) < 24*time.Hour
	// A volume that is full or has failed can still be read, and freeing room is not worth a reader's wait.
	if err != nil || relative && isFresh || attr.Flags&catalog.NoAtime != 0 ||
		v.Writable(id) != nil || v.store.Cramped() || v.store.Writable() != nil {
		return false
	}
	err = v.SetAttr(id, Change{Atime: &now, Stamp: true})
	v.warn("an access time was not stored", err)
	return err == nil
}
