package fusefs

// The kernel renames whatever it has cached under a name, without asking again.
// If an import had just replaced that file, the new name would lead to the old
// one, and all that is written there would be lost. Telling the kernel afterwards
// is too late, so it is told first, and caches nothing of the name meanwhile.

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

type placedName struct {
	dir  volume.ID
	name string
}

// unsettled are the names that are being changed behind the kernel's back.
type unsettled struct {
	mu      sync.Mutex
	changes map[placedName]*nameChange
	count   atomic.Int32
	settled atomic.Uint64 // changes so far
}

type nameChange struct {
	begun   bool // the kernel has forgotten the name, so nothing may be renamed to it
	renamed bool // something has been, and the kernel must be told again
	done    chan struct{}
}

// ChangeName implements volume.Cache.
func (a *adapter) ChangeName(dir volume.ID, name string, change func() error) error {
	defer a.kernel.InvalidatePages(uint64(dir), 0, 0)
	c, settle := a.unsettled.add(placedName{dir, name})
	defer settle()
	// This takes the directory's lock, and so follows all that the kernel is doing there.
	for begun := false; !begun; begun = a.unsettled.begin(c) {
		a.kernel.InvalidateName(uint64(dir), name)
	}
	return change()
}

func (u *unsettled) add(p placedName) (c *nameChange, settle func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for u.changes[p] != nil {
		u.await(u.changes[p])
	}
	c = &nameChange{done: make(chan struct{})}
	u.changes[p] = c
	u.count.Add(1)
	return c, func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		delete(u.changes, p)
		u.settled.Add(1)
		u.count.Add(-1)
		close(c.done)
	}
}

// await needs mu, and lets go of it meanwhile.
func (u *unsettled) await(c *nameChange) {
	u.mu.Unlock()
	defer u.mu.Lock()
	<-c.done
}

func (u *unsettled) begin(c *nameChange) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	c.begun, c.renamed = !c.renamed, false
	return c.begun
}

// admitRename returns when the kernel may move an entry, which it goes on trusting, to a name.
func (u *unsettled) admitRename(to placedName, aside func(wait func())) {
	if u.count.Load() == 0 {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if c := u.changes[to]; c != nil && !c.begun {
		c.renamed = true
	} else if c != nil {
		// Any later change waits for the directory's lock, which the rename holds.
		aside(func() { u.await(c) })
	}
}

// look is taken before names are read from the volume.
type look struct {
	*unsettled
	before uint64
}

func (u *unsettled) look() look { return look{u, u.settled.Load()} }

// cacheTime returns how long the kernel may keep what has been read of a name.
func (l look) cacheTime(dir volume.ID, name string) time.Duration {
	if l.isChanging(placedName{dir, name}) || l.settled.Load() != l.before {
		return 0
	}
	return cacheTime
}

func (u *unsettled) isChanging(p placedName) bool {
	if u.count.Load() == 0 {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.changes[p] != nil
}
