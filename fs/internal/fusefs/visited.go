package fusefs

import (
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// visited are the snapshots whose top directories the kernel holds. It keeps a
// deleted one only if a program was inside at the time, and that must get an
// error: told that a directory has vanished, rsync --delete empties its copy.
type visited struct {
	mu     sync.Mutex
	byID   map[volume.ID]*visit
	byName map[string]*visit
}

type visit struct {
	name    string
	lookups uint64
	missed  time.Time // when its name was first found missing
}

// forgetTime lets the kernel say that nobody is inside a snapshot that has just been deleted.
const forgetTime = 200 * time.Millisecond

func (v *visited) add(id volume.ID, name string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.byID[id] == nil {
		v.byID[id] = &visit{name: name}
		v.byName[name] = v.byID[id]
	}
	v.byID[id].lookups++
}

func (v *visited) forget(id volume.ID, lookups uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	snapshot := v.byID[id]
	if snapshot == nil {
		return
	}
	if snapshot.lookups -= min(lookups, snapshot.lookups); snapshot.lookups == 0 {
		delete(v.byID, id)
		if v.byName[snapshot.name] == snapshot {
			delete(v.byName, snapshot.name)
		}
	}
}

// missingSince returns the zero time unless the kernel holds a snapshot that had the name.
func (v *visited) missingSince(name string) time.Time {
	v.mu.Lock()
	defer v.mu.Unlock()
	snapshot := v.byName[name]
	if snapshot == nil {
		return time.Time{}
	} else if snapshot.missed.IsZero() {
		snapshot.missed = time.Now()
	}
	return snapshot.missed
}

// hasReaders reports whether a program may be inside the deleted snapshot of a name.
func (a *adapter) hasReaders(name string) bool {
	for {
		since := a.visited.missingSince(name)
		if since.IsZero() || time.Since(since) > forgetTime {
			return !since.IsZero()
		}
		a.kernel.Aside(func() { time.Sleep(forgetTime / 100) })
	}
}
