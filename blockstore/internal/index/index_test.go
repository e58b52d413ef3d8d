package index

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	sstable "github.com/dgraph-io/badger/v4/table"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectRange(t *testing.T, ix *Index, model map[string][]byte, start, end string) {
	t.Helper()
	view := ix.View()
	defer view.Release()
	c := view.Range(start, end)
	for _, key := range slices.Sorted(maps.Keys(model)) {
		if key < start || key >= end {
			continue
		}
		value, err := view.Get(key)
		if !c.Next() || c.Key() != key || !bytes.Equal(c.Value(), model[key]) || err != nil || !bytes.Equal(value, model[key]) {
			t.Fatalf("at %.10s, the cursor has %.10s: %v, %v", key, c.Key(), c.Err(), err)
		}
	}
	if c.Next() || c.Err() != nil {
		t.Fatalf("the cursor goes on to %.10s: %v", c.Key(), c.Err())
	}
}

// mapSource stands for a journal that ends with its entries.
type mapSource map[string][]byte

func (mapSource) Site(damage error) (disk.Dir, error) { return disk.Dir{}, damage }

func (m mapSource) Refill(empty *Index, _ journal.Position) error {
	for key, value := range m {
		empty.Apply([]entry.Entry{{Key: key, Value: value}})
	}
	return nil
}

// Long keys make a tree of several levels, which then grows, empties and grows again.
func TestTreeMatchesAMap(t *testing.T) {
	model := mapSource{}
	config := Config{Dir: disk.Dir{Path: filepath.Join(t.TempDir(), "index")}, Seed: 1, Source: model}
	ix, random := New(config), rand.New(rand.NewPCG(3, 4))
	key := func(n int) string { return fmt.Sprintf("k%05d%0300d", n, 0) }
	change := func(round int) {
		first, count, deleting := random.IntN(4000), random.IntN(1500), round%3 == 2
		if round == 11 {
			first, count = 0, 6000
		}
		for n := first; n < first+count; n++ {
			e := entry.Entry{Key: key(n)}
			if !deleting {
				e = entry.Entry{Key: key(random.IntN(5000)), Value: bytes.Repeat([]byte{byte(round)}, random.IntN(40))}
			}
			if model[e.Key] = e.Value; deleting {
				delete(model, e.Key)
			}
			ix.Apply([]entry.Entry{e})
		}
	}
	var height uint8
	for round := range 24 {
		change(round)
		ix.Freeze(journal.Position{Seq: uint64(round)})
		if round%4 == 0 {
			change(round + 1)
			expectRange(t, ix, model, "k", "l")
		}
		must(t, ix.Flush())
		if round%8 == 7 {
			must(t, ix.Compact(journal.Position{Seq: uint64(round)}))
		}
		if round%4 == 3 {
			must(t, ix.Close())
			var err error
			ix, err = Open(config)
			must(t, err)
		}
		height = max(height, ix.tree.root.level+1)
		expectRange(t, ix, model, "k", "l")
		expectRange(t, ix, model, key(random.IntN(2500)), key(2500+random.IntN(2500)))
	}
	if height < 3 {
		t.Errorf("the tree reached only %d levels", height)
	}
	must(t, ix.Close())
}

// unclosed returns an index that a crash has left in the middle of its second flush.
func unclosed(t *testing.T) (Config, map[string][]byte) {
	config := Config{Dir: disk.Dir{Path: filepath.Join(t.TempDir(), "index")}, Seed: 1}
	ix, model := New(config), map[string][]byte{}
	var changes []entry.Entry
	for n := range 3000 {
		key := fmt.Sprintf("k%05d", n)
		model[key] = []byte(key)
		ix.Apply([]entry.Entry{{Key: key, Value: model[key]}})
		changes = append(changes, entry.Entry{Key: key, Value: []byte("never committed")})
	}
	ix.Freeze(journal.Position{Seq: 1})
	must(t, ix.Flush())
	must(t, ix.table.write(ix.tree.version+1, 0, func(batch *badger.WriteBatch) error {
		_, err := (&treeWriter{ix: ix, old: ix.tree, batch: batch}).apply(changes)
		return err
	}))
	must(t, ix.table.close(false))
	return config, model
}

func TestRecoveryUndoesAFlushWithoutItsRoot(t *testing.T) {
	config, model := unclosed(t)
	ix, err := Recover(config, false)
	must(t, err)
	for seq := range uint64(2) {
		model["k00001"] = []byte{byte(seq)}
		ix.Apply([]entry.Entry{{Key: "k00001", Value: model["k00001"]}})
		ix.Freeze(journal.Position{Seq: 2 + seq})
		must(t, ix.Flush())
	}
	must(t, ix.Verify(context.Background()))
	expectRange(t, ix, model, "k", "l")
	must(t, ix.Close())
}

func TestRecoveryIsNotTriedAgainAfterItHasKilledTheProcess(t *testing.T) {
	config, model := unclosed(t)
	must(t, mark(config.Dir, distrustedName))
	if _, err := Recover(config, false); !errors.Is(err, ErrUnsealed) {
		t.Fatalf("got %v", err)
	}
	ix, err := Recover(config, true)
	must(t, err)
	expectRange(t, ix, model, "k", "l")
	must(t, ix.Close())
}

// badger would exit, or panic where nobody can catch it, over many of these.
func TestNoDamageToATablesEndKillsTheOpening(t *testing.T) {
	config, _ := unclosed(t)
	tables, err := filepath.Glob(config.Dir.Join("*.sst"))
	must(t, err)
	intact, err := os.ReadFile(tables[0])
	must(t, err)
	for back := 1; back < min(len(intact), 6000); back += 1 + back/40 {
		damaged := bytes.Clone(intact)
		damaged[len(damaged)-back] ^= 0x40
		must(t, os.WriteFile(tables[0], damaged, 0o600))
		if ix, err := load(config, true, edges); err == nil {
			if err := ix.Verify(context.Background()); !errors.Is(err, disk.ErrDamaged) {
				t.Errorf("damage %d bytes from the end goes unnoticed: %v", back, err)
			}
			must(t, ix.Close())
		}
	}
}

func FuzzPage(f *testing.F) {
	f.Add(uint8(0), entry.Append(nil, []entry.Entry{{Key: "a", Value: []byte("1")}, {Key: "b", Value: []byte{}}}))
	f.Add(uint8(1), entry.Append(nil, []entry.Entry{{Key: "a", Value: make([]byte, 16)}}))
	f.Add(uint8(0), tree{root: pageRef{firstKey: "a"}}.encode(1))
	f.Fuzz(func(t *testing.T, level uint8, data []byte) {
		if root, err := parseTree(1, data, len(crypt.Salt{})); err == nil && !bytes.Equal(root.encode(1), data) {
			t.Errorf("%x parses as %+v", data, root)
		}
		p, err := parsePage(level, data)
		for i := 0; err == nil && i < len(p.slots); i++ {
			if p.seek(p.key(i)) != i || level > 0 && !p.child(i).exists() {
				t.Errorf("entry %d of %x cannot be found", i, data)
			}
		}
	})
}

// withOneTable returns a closed index, and the path of its table.
func withOneTable(t *testing.T, compression options.CompressionType) (Config, string) {
	config := Config{Dir: disk.Dir{Path: filepath.Join(t.TempDir(), "index")}, Seed: 1}
	ix := New(config)
	db, err := badger.OpenManaged(badgerOptions(config.Dir.Path).WithCompression(compression))
	must(t, err)
	ix.table.db, ix.table.writable = db, true
	for n := range 300 {
		salt := crypt.NewSalt()
		ix.Apply([]entry.Entry{{Key: fmt.Sprintf("k%06d", n), Value: salt[:]}})
	}
	ix.Freeze(journal.Position{Seq: 1})
	must(t, ix.Flush())
	must(t, ix.Close())
	paths, err := filepath.Glob(config.Dir.Join("*.sst"))
	must(t, err)
	return config, paths[0]
}

// badger would meet the damage in a compaction, where a panic ends the process.
func TestADamagedTableOfAnOlderReleaseIsFoundBeforeBadgerMayCompactIt(t *testing.T) {
	config, path := withOneTable(t, options.None)
	content, err := os.ReadFile(path)
	must(t, err)
	content[len(content)/8] ^= 0x10
	must(t, os.WriteFile(path, content, 0o600))

	ix, err := Open(config)
	must(t, err)
	ix.Apply([]entry.Entry{{Key: "\x00hint", Value: []byte{1}}})
	ix.Freeze(journal.Position{Seq: 2})
	if err := ix.Flush(); !errors.Is(err, disk.ErrDamaged) || !ix.Status().Damaged || ix.Written() {
		t.Errorf("a flush beside a damaged table: %v", err)
	}
	must(t, ix.Close())
}

// This walks a table as a compaction does, with nothing to catch a panic.
func TestNoDamageToABlockMakesBadgerPanic(t *testing.T) {
	compression := badgerOptions("").Compression
	_, path := withOneTable(t, compression)
	content, err := os.ReadFile(path)
	must(t, err)
	opts := &sstable.Options{ChkMode: options.OnBlockRead, Compression: compression, BlockSize: pageTarget}
	walk := func(table *sstable.Table) (keys int) {
		it := table.NewIterator(sstable.NOCACHE)
		for it.Rewind(); it.Valid(); it.Next() {
			keys++
		}
		return keys
	}
	table, err := sstable.OpenInMemoryTable(content, 0, opts)
	must(t, err)
	all, noticed := walk(table), 0
	for at := range len(content) - table.IndexSize() - 32 {
		content[at] ^= 0x40
		if walk(table) < all {
			noticed++
		}
		content[at] ^= 0x40
	}
	if noticed < len(content)/2 {
		t.Errorf("damage was noticed at %d of %d bytes", noticed, len(content))
	}
}
