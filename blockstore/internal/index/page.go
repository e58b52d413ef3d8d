package index

import (
	"crypto/sha256"
	"sort"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const pageTarget = 4 << 10

// pageSum identifies a page by its content.
type pageSum [16]byte

func sumOf(run []byte) pageSum {
	sum := sha256.Sum256(run)
	return pageSum(sum[:len(pageSum{})])
}

// pageRef is what a parent knows of a page. Level 0 holds the index's entries;
// each level above maps the first key of a page below to that page's sum.
type pageRef struct {
	level    uint8
	firstKey string
	sum      pageSum
}

func (r pageRef) exists() bool { return r.firstKey != "" }

// page is a decoded run of entries. It is immutable.
type page struct {
	level uint8
	run   []byte
	keys  string // all of them, joined
	slots []pageSlot
}

type pageSlot struct{ keyEnd, valueStart, valueEnd uint32 }

func parsePage(level uint8, run []byte) (*page, error) {
	p := &page{level: level, run: run, slots: make([]pageSlot, 0, len(run)/16)}
	var keys strings.Builder
	keys.Grow(len(run))
	valid := len(run) > 0
	err := entry.Each(run, func(key []byte, start, end int) {
		keys.Write(key)
		p.slots = append(p.slots, pageSlot{uint32(keys.Len()), uint32(start), uint32(end)})
		valid = valid && end > 0 && (level == 0 || end-start == len(pageSum{}))
	})
	if err != nil || !valid {
		return nil, disk.Damagef("malformed index page")
	}
	p.keys = keys.String()
	return p, nil
}

func (p *page) memory() int { return cap(p.run) + len(p.keys)*5/4 + 12*cap(p.slots) + 200 }

func (p *page) key(i int) string {
	if i == 0 {
		return p.keys[:p.slots[0].keyEnd]
	}
	return p.keys[p.slots[i-1].keyEnd:p.slots[i].keyEnd]
}

func (p *page) value(i int) []byte {
	s := p.slots[i]
	return p.run[s.valueStart:s.valueEnd:s.valueEnd]
}

func (p *page) entry(i int) entry.Entry { return entry.Entry{Key: p.key(i), Value: p.value(i)} }

func (p *page) child(i int) pageRef {
	return pageRef{level: p.level - 1, firstKey: p.key(i), sum: pageSum(p.value(i))}
}

// seek returns the first entry at or after key; above level 0, the child that
// key belongs to.
func (p *page) seek(key string) int {
	i := sort.Search(len(p.slots), func(i int) bool { return p.key(i) >= key })
	if p.level > 0 && i > 0 && (i == len(p.slots) || p.key(i) != key) {
		return i - 1
	}
	return i
}
