package fs

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// stampInterval is how often a stream of writes stores the file's times. In
// between they wait in memory, since a transaction costs far more than a small write.
const stampInterval = 500 * time.Millisecond

// openInode is what the Files of one inode share.
type openInode struct {
	core  *volume.Volume
	id    volume.ID
	users int // under openInodes.mu

	// sizeMu is shared by plain writes. An append takes it alone.
	sizeMu sync.RWMutex

	timesMu sync.Mutex
	written time.Time // of the last write, or zero if that is stored
	stamped time.Time // when a write last stored it
}

// openInodes holds the inodes in use, so that they outlive their names.
type openInodes struct {
	core *volume.Volume
	mu   sync.Mutex
	byID map[volume.ID]*openInode
}

func (o *openInodes) acquire(id volume.ID) *openInode {
	o.mu.Lock()
	defer o.mu.Unlock()
	n := o.byID[id]
	if n == nil {
		n = &openInode{core: o.core, id: id}
		o.byID[id] = n
		o.core.Hold(id)
	}
	n.users++
	return n
}

func (o *openInodes) release(n *openInode) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if n.users--; n.users == 0 {
		delete(o.byID, n.id)
		o.core.Release(n.id, 1)
	}
}

func (o *openInodes) storeAllTimes() (err error) {
	o.mu.Lock()
	all := slices.Collect(maps.Values(o.byID))
	o.mu.Unlock()
	for _, n := range all {
		if storeErr := n.storeTimes(); err == nil {
			err = storeErr
		}
	}
	return err
}

// attr describes a file, whether open or not.
func (o *openInodes) attr(id volume.ID) (volume.Attr, error) {
	o.mu.Lock()
	n := o.byID[id]
	o.mu.Unlock()
	if n == nil {
		return o.core.Attr(id)
	}
	n.timesMu.Lock()
	defer n.timesMu.Unlock()
	return n.attrLocked()
}

func (n *openInode) attrLocked() (volume.Attr, error) {
	attr, err := n.core.Attr(n.id)
	if !n.written.IsZero() {
		if attr.Mtime = n.written; attr.Ctime.Before(n.written) {
			attr.Ctime = n.written
		}
	}
	return attr, err
}

// noteWrite comes before the write, so that no crash leaves new data with the old times.
func (n *openInode) noteWrite() error {
	n.timesMu.Lock()
	defer n.timesMu.Unlock()
	if n.written = time.Now(); n.written.Sub(n.stamped) < stampInterval {
		return nil
	}
	n.stamped = n.written
	return n.storeTimesLocked()
}

func (n *openInode) storeTimes() error {
	n.timesMu.Lock()
	defer n.timesMu.Unlock()
	return n.storeTimesLocked()
}

func (n *openInode) storeTimesLocked() error {
	if n.written.IsZero() {
		return nil
	}
	attr, err := n.attrLocked()
	if err == nil {
		err = n.core.SetAttr(n.id, volume.Change{Mtime: &attr.Mtime, Ctime: &attr.Ctime, Stamp: true})
	}
	if err == nil {
		n.written = time.Time{}
	}
	return err
}

// change makes a change, and stamps it. No earlier write can override its times.
func (n *openInode) change(c volume.Change) error {
	n.timesMu.Lock()
	defer n.timesMu.Unlock()
	if c.Ctime = new(time.Now()); c.Size != nil {
		c.Mtime = c.Ctime
	} else if c.Mtime == nil && !n.written.IsZero() {
		c.Mtime = new(n.written)
	}
	err := n.core.SetAttr(n.id, c)
	if err == nil {
		n.written = time.Time{}
		if c.Size == nil {
			n.stamped = time.Time{}
		}
	}
	return err
}

func (n *openInode) truncate(size int64) error {
	n.sizeMu.RLock()
	defer n.sizeMu.RUnlock()
	return n.change(volume.Change{Size: &size})
}

func (n *openInode) writeAt(data []byte, offset int64) error {
	n.sizeMu.RLock()
	defer n.sizeMu.RUnlock()
	if err := n.noteWrite(); err != nil {
		return err
	}
	return n.core.Write(n.id, offset, data)
}

// append writes at the end, and returns where that was.
func (n *openInode) append(data []byte) (int64, error) {
	n.sizeMu.Lock()
	defer n.sizeMu.Unlock()
	attr, err := n.core.Attr(n.id)
	if err == nil {
		err = n.noteWrite()
	}
	if err != nil {
		return 0, err
	}
	return attr.Size, n.core.Write(n.id, attr.Size, data)
}
