package volume

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// NoteAccess sets a file's access time to now, and reports whether it did. With
// relative, it does so only after a change or after a day, as under relatime.
func (v *Volume) NoteAccess(id ID, relative bool) bool {
	attr, err := v.Attr(id)
	now := time.Now()
	if relative {
		now = lastTick()
	}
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

// lastTick is the clock by which the kernel dates a write. By a finer one, an
// access could seem to be later than the write that follows it.
func lastTick() time.Time {
	var now unix.Timespec
	if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) != nil {
		return time.Now()
	}
	return time.Unix(now.Unix())
}
