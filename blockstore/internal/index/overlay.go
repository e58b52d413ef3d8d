package index

import (
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// overlay holds the changes that the tree lacks. Each change is stamped with
// the number of its transaction, and a view sees those up to its own stamp. The
// lock is held for single steps only, never while anything waits for the disk.
type overlay struct {
	mu      sync.Mutex // spins before it sleeps, which an RWMutex does not
	cells   map[string]*cell
	ordered *btree.Map[string, *cell] // all but the hints
}

// cell is a key's newest change, and leads to the earlier ones. A nil value is a deletion.
type cell struct {
	stamp   uint64
	value   []byte
	earlier *cell
}

// The memory of a key and of a change, beyond their bytes.
const keyCost, cellCost = 90, 48

func newOverlay() *overlay {
	return &overlay{cells: map[string]*cell{}, ordered: btree.NewMap[string, *cell](32)}
}

// at returns the newest change that a view sees, or nil.
func (c *cell) at(stamp uint64) *cell {
	for c != nil && c.stamp > stamp {
		c = c.earlier
	}
	return c
}

func (o *overlay) get(key string, stamp uint64) (value []byte, changed bool) {
	if o == nil {
		return nil, false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if c := o.cells[key].at(stamp); c != nil {
		return c.value, true
	}
	return nil, false
}

// set returns the memory that it adds. With forget, no view needs more than the last committed change.
func (o *overlay) set(key string, value []byte, stamp uint64, forget bool) (cost int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch c := o.cells[key]; {
	case c == nil:
		c = &cell{stamp: stamp, value: value}
		if o.cells[key] = c; key[0] != hintSpace {
			o.ordered.Set(key, c)
		}
		return keyCost + cellCost + len(key) + len(value)
	case c.stamp == stamp:
		c.value = value
	case forget && c.earlier != nil:
		*c.earlier = cell{stamp: c.stamp, value: c.value}
		c.stamp, c.value = stamp, value
		// This takes no more memory, but it is more for a recovery to replay.
		return len(value) / 4
	default:
		*c = cell{stamp: stamp, value: value, earlier: new(*c)}
	}
	return cellCost + len(value)
}

// undo takes back the change with the given stamp, if a key has one.
func (o *overlay) undo(key string, stamp uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if c := o.cells[key]; c != nil && c.stamp == stamp && c.earlier != nil {
		*c = *c.earlier
	} else if c != nil && c.stamp == stamp {
		delete(o.cells, key)
		o.ordered.Delete(key)
	}
}

// fetch fills buf with the changes in [start, end) that a view sees, as far as its capacity goes.
func (o *overlay) fetch(buf []entry.Entry, start, end string, stamp uint64) []entry.Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ordered.Ascend(start, func(key string, c *cell) bool {
		if end != "" && key >= end {
			return false
		}
		if c = c.at(stamp); c != nil {
			buf = append(buf, entry.Entry{Key: key, Value: c.value})
		}
		return len(buf) < cap(buf)
	})
	return buf
}

// copyHints adds the changes to hints that a view sees.
func (o *overlay) copyHints(to map[string][]byte, stamp uint64) {
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for key, c := range o.cells {
		if c = c.at(stamp); c != nil && key[0] == hintSpace {
			to[key] = c.value
		}
	}
}

// sorted returns the newest changes of an overlay that is frozen.
func (o *overlay) sorted() (hints, rest []entry.Entry) {
	rest = o.fetch(make([]entry.Entry, 0, o.ordered.Len()+1), "", "", ^uint64(0))
	hints = make([]entry.Entry, 0, len(o.cells)-len(rest))
	for key, c := range o.cells {
		if key[0] == hintSpace {
			hints = append(hints, entry.Entry{Key: key, Value: c.value})
		}
	}
	slices.SortFunc(hints, func(a, b entry.Entry) int { return strings.Compare(a.Key, b.Key) })
	return hints, rest
}

// overlayCursor walks an overlay in batches, which start small since most walks are short.
type overlayCursor struct {
	overlay *overlay // nil once it has no more
	stamp   uint64
	end     string
	batch   []entry.Entry
	rest    []entry.Entry // of the batch; the first is the current one
	small   [2]entry.Entry
}

const maxFetch = 128

func (c *overlayCursor) start(o *overlay, stamp uint64, start, end string) {
	if o != nil {
		c.overlay, c.stamp, c.end = o, stamp, end
		c.load(c.small[:0], start)
	}
}

func (c *overlayCursor) load(buf []entry.Entry, start string) {
	c.batch = c.overlay.fetch(buf, start, c.end, c.stamp)
	if c.rest = c.batch; len(c.batch) < cap(c.batch) {
		c.overlay = nil
	}
}

func (c *overlayCursor) advance() {
	passed := c.rest[0].Key
	if c.rest = c.rest[1:]; len(c.rest) > 0 || c.overlay == nil {
		return
	}
	if cap(c.batch) < maxFetch {
		c.batch = make([]entry.Entry, 0, 8*cap(c.batch))
	}
	c.load(c.batch[:0], passed+"\x00")
}
