package index

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/dgraph-io/badger/v4"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

// tree is one version of what badger holds: the index at a position of the journal.
type tree struct {
	root    pageRef
	version uint64
	applied journal.Position
}

// The root record is a checksum (4 bytes), version and sequence number (8 each),
// the writer's salt (16, or none in format 1), and the root's level (1), sum
// (16) and first key.
const format1RootSize = 37

func (t tree) encode(seed disk.Seed) []byte {
	buf := binary.LittleEndian.AppendUint64(make([]byte, 4), t.version)
	buf = append(binary.LittleEndian.AppendUint64(buf, t.applied.Seq), t.applied.Writer[:]...)
	buf = append(append(append(buf, t.root.level), t.root.sum[:]...), t.root.firstKey...)
	binary.LittleEndian.PutUint32(buf, seed.Sum(buf[4:]))
	return buf
}

func parseTree(seed disk.Seed, buf []byte, saltSize int) (tree, error) {
	if len(buf) < format1RootSize+saltSize || binary.LittleEndian.Uint32(buf) != seed.Sum(buf[4:]) {
		return tree{}, disk.Damagef("the index has no valid root")
	}
	root := buf[20+saltSize:]
	t := tree{
		version: binary.LittleEndian.Uint64(buf[4:]),
		applied: journal.Position{Seq: binary.LittleEndian.Uint64(buf[12:])},
		root:    pageRef{level: root[0], sum: pageSum(root[1:]), firstKey: string(root[1+len(pageSum{}):])},
	}
	copy(t.applied.Writer[:], buf[20:20+saltSize])
	return t, nil
}

// readPage reads a page from badger. The sum catches what badger hides: it
// answers for a damaged key with "not found" or with an older version.
func (ix *Index) readPage(version uint64, ref pageRef) (*page, error) {
	stored, err := ix.table.get(ix.veil.key(ref), version)
	run := ix.veil.open(stored)
	if err == nil && sumOf(run) != ref.sum {
		err = disk.Damagef("a page of the index is missing or fails its checksum")
	}
	if err != nil {
		ix.noteDamage(version, err)
		return nil, err
	}
	return parsePage(ref.level, run)
}

func (ix *Index) page(version uint64, ref pageRef) (*page, error) {
	if p, ok := ix.cache.GetIfPresent(ref.sum); ok && p.level == ref.level {
		ix.hits.Add(1)
		return p, nil
	}
	ix.misses.Add(1)
	p, err := ix.readPage(version, ref)
	if err == nil {
		ix.cache.Set(ref.sum, p)
	}
	return p, err
}

// treeWriter writes the pages that differ between one version and the next.
type treeWriter struct {
	ix    *Index
	old   tree
	batch *badger.WriteBatch
}

// apply returns the root of the old tree with the sorted changes made.
func (w *treeWriter) apply(changes []entry.Entry) (pageRef, error) {
	if len(changes) == 0 {
		return w.old.root, nil
	}
	level := w.old.root.level
	top, err := w.rewrite(w.old.root, changes)
	for err == nil && len(top) > 1 {
		level++
		top, err = w.writePages(level, top)
	}
	if err != nil || len(top) == 0 {
		return pageRef{}, err
	}
	return pageRef{level: level, firstKey: top[0].Key, sum: pageSum(top[0].Value)}, nil
}

// rewrite returns the parent's entries for the pages that replace ref.
func (w *treeWriter) rewrite(ref pageRef, changes []entry.Entry) ([]entry.Entry, error) {
	p, err := &page{}, error(nil)
	if ref.exists() {
		if p, err = w.ix.page(w.old.version, ref); err != nil {
			return nil, err
		}
	}
	var entries []entry.Entry
	if ref.level == 0 {
		entries = mergeLeaf(p, changes)
	} else if entries, err = w.rewriteChildren(p, changes); err != nil {
		return nil, err
	}
	pages, err := w.writePages(ref.level, entries)
	if err != nil || !ref.exists() {
		return pages, err
	}
	w.ix.cache.Invalidate(ref.sum)
	if !slices.ContainsFunc(pages, func(e entry.Entry) bool { return e.Key == ref.firstKey }) {
		err = w.batch.Delete(w.ix.veil.key(ref))
	}
	return pages, err
}

func (w *treeWriter) rewriteChildren(p *page, changes []entry.Entry) ([]entry.Entry, error) {
	entries := make([]entry.Entry, 0, len(p.slots))
	for i := range p.slots {
		own := len(changes)
		if i+1 < len(p.slots) {
			own = sort.Search(own, func(c int) bool { return changes[c].Key >= p.key(i+1) })
		}
		if own == 0 {
			entries = append(entries, p.entry(i))
			continue
		}
		pages, err := w.rewrite(p.child(i), changes[:own])
		if err != nil {
			return nil, err
		}
		entries, changes = append(entries, pages...), changes[own:]
	}
	return entries, nil
}

func mergeLeaf(p *page, changes []entry.Entry) []entry.Entry {
	merged := make([]entry.Entry, 0, len(p.slots)+len(changes))
	i := 0
	for _, change := range changes {
		for ; i < len(p.slots) && p.key(i) <= change.Key; i++ {
			if p.key(i) != change.Key {
				merged = append(merged, p.entry(i))
			}
		}
		if change.Value != nil {
			merged = append(merged, change)
		}
	}
	for ; i < len(p.slots); i++ {
		merged = append(merged, p.entry(i))
	}
	return merged
}

// writePages cuts entries into pages of even size, and returns a parent's entries for them.
func (w *treeWriter) writePages(level uint8, entries []entry.Entry) ([]entry.Entry, error) {
	total := 0
	for _, e := range entries {
		total += e.Size()
	}
	share := total / (total/pageTarget + 1)
	var pages []entry.Entry
	for len(entries) > 0 {
		n, size := 0, 0
		for ; n < len(entries) && size <= share; n++ {
			size += entries[n].Size()
		}
		run := entry.Append(nil, entries[:n])
		ref := pageRef{level: level, firstKey: entries[0].Key, sum: sumOf(run)}
		if err := w.batch.Set(w.ix.veil.key(ref), w.ix.veil.seal(run)); err != nil {
			return nil, err
		}
		pages = append(pages, entry.Entry{Key: ref.firstKey, Value: ref.sum[:]})
		entries = entries[n:]
	}
	return pages, nil
}

// verify reads every page under ref from badger, past the cache.
func (ix *Index) verify(version uint64, ref pageRef) error {
	if !ref.exists() {
		return nil
	}
	p, err := ix.readPage(version, ref)
	for i := 0; err == nil && p.level > 0 && i < len(p.slots); i++ {
		err = ix.verify(version, p.child(i))
	}
	return err
}
