package blockstore

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/codec"
)

// password is that of every store that the tests make. They run without one, and then with.
var password string

var allEncrypted = flag.Bool("encrypted", false, "run the long tests on encrypted stores too")

func TestMain(m *testing.M) {
	status := m.Run()
	if status == 0 && (*allEncrypted || !testing.Short()) && flag.Lookup("test.fuzz").Value.String() == "" && flag.Lookup("test.fuzzworker").Value.String() != "true" {
		fmt.Println("and again, encrypted")
		password = "secret"
		status = m.Run()
	}
	os.Exit(status)
}

var cheapKeys = crypt.Cost{MemoryKiB: 8, Passes: 1, Lanes: 1}

func open(dir string, opts Options) (*Store, error) {
	opts.Password, opts.keyCost = password, cheapKeys
	return Open(dir, opts)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// long marks a test that -short leaves out.
func long(t *testing.T) {
	t.Helper()
	if testing.Short() || password != "" && !*allEncrypted {
		t.Skip("this test is long")
	}
}

func mustOpen(t testing.TB, dir string, opts Options) *Store {
	t.Helper()
	opts.Create = true
	s, err := open(dir, opts)
	must(t, err)
	return s
}

// withoutParity returns a new store in which damage to a segment stays.
func withoutParity(t testing.TB) *Store {
	s := mustOpen(t, t.TempDir(), Options{})
	must(t, s.Configure(func(settings *Settings) error { settings.NoParity = true; return nil }))
	return s
}

// pathOf returns where an open store lies.
func pathOf(t testing.TB, s *Store) string {
	path, err := filepath.EvalSymlinks(s.dir.Path)
	must(t, err)
	return path
}

// content returns a block that shrinks to about half.
func content(seed int) []byte {
	random := rand.New(rand.NewPCG(uint64(seed), 1))
	block := make([]byte, 100+random.IntN(codec.BlockSize-99))
	for i := range block {
		if block[i] = 'x'; i%64 < 32 {
			block[i] = byte(random.Uint32())
		}
	}
	return block
}

// model is what a store should hold: each key refers to the block content(seed).
type model map[string]int

func keyName(n int) string { return fmt.Sprintf("key%06d", n) }

func blockUnder(v *View, key string) (id BlockID, err error) {
	value, err := v.Get(key)
	if err == nil {
		err = parseNumbers(value, (*uint64)(&id))
	}
	return id, err
}

// set points key at content(seed), or with a negative seed deletes it.
func set(s *Store, key string, seed int) error {
	var p Prepared
	defer p.Discard()
	if seed >= 0 {
		if err := s.Prepare(&p, content(seed), codec.RDC); err != nil {
			return err
		}
	}
	return s.Update(func(tx *Tx) error {
		old, err := blockUnder(&tx.View, key)
		if err != nil {
			return err
		}
		if tx.Delete(key); seed >= 0 {
			ref, err := tx.PutBlock(&p)
			if err != nil {
				return err
			}
			tx.Put(key, encodeNumbers(uint64(ref.ID), uint64(seed), uint64(ref.Size), ref.Hint))
		}
		if old != 0 {
			return tx.ReleaseBlock(old)
		}
		return nil
	})
}

func (m model) set(s *Store, key string, seed int) error {
	err := set(s, key, seed)
	if err == nil && seed < 0 {
		delete(m, key)
	} else if err == nil {
		m[key] = seed
	}
	return err
}

// dump reads the whole store, and fails the test on wrong bytes.
func dump(t testing.TB, s *Store) (model, error) {
	t.Helper()
	found := model{}
	return found, s.View(func(v *View) error {
		c := v.Range("", "")
		for c.Next() {
			var id, seed, size, hint uint64
			must(t, parseNumbers(c.Value(), &id, &seed, &size, &hint))
			block := make([]byte, codec.BlockSize)
			n, err := v.ReadBlock(block, Ref{BlockID(id), int(size), hint})
			if err != nil {
				return err
			}
			if !bytes.Equal(block[:n], content(int(seed))) {
				t.Fatalf("%s reads wrong bytes", c.Key())
			}
			found[c.Key()] = int(seed)
		}
		return c.Err()
	})
}

func (m model) expectIn(t testing.TB, s *Store) {
	t.Helper()
	found, err := dump(t, s)
	must(t, err)
	if !maps.Equal(found, m) {
		t.Fatalf("the store has %d keys that differ from the %d expected", len(found), len(m))
	}
}

func check(t testing.TB, s *Store, repair bool) (found []Finding, damaged []BlockID) {
	t.Helper()
	found, err := s.CheckFiles(repair)
	must(t, err)
	must(t, s.View(func(v *View) error {
		more, err := v.CheckBlocks(context.Background(), BlockCheck{
			Repair:  repair,
			Damaged: func(id BlockID) { damaged = append(damaged, id) },
			References: func(count func(BlockID)) error {
				c := v.Range("", "")
				for c.Next() {
					var id uint64
					must(t, parseNumbers(c.Value(), &id))
					count(BlockID(id))
				}
				return c.Err()
			},
		})
		found = append(found, more...)
		return err
	}))
	return found, damaged
}

func closeClean(t testing.TB, s *Store) {
	t.Helper()
	if found, damaged := check(t, s, false); len(found)+len(damaged) > 0 {
		t.Fatalf("the check found %v and the damaged blocks %v", found, damaged)
	}
	must(t, s.Close())
}

// crashCopy returns a copy of a store as a killed process would leave it.
func crashCopy(t testing.TB, s *Store) string {
	t.Helper()
	s.protector.mu.Lock()
	defer s.protector.mu.Unlock()
	s.collector.mu.Lock()
	defer s.collector.mu.Unlock()
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	return copyStore(t, s.dir.Path)
}

func copyStore(t testing.TB, from string) string {
	t.Helper()
	to := t.TempDir()
	for _, name := range storeFiles(t, from) {
		data, err := os.ReadFile(filepath.Join(from, name))
		if os.IsNotExist(err) {
			continue // badger has removed it meanwhile
		}
		must(t, err)
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(to, name)), 0o700))
		// badger's logs are large, and mostly holes.
		must(t, os.WriteFile(filepath.Join(to, name), bytes.TrimRight(data, "\x00"), 0o600))
		must(t, os.Truncate(filepath.Join(to, name), int64(len(data))))
	}
	return to
}

// storeFiles lists all but the reserve, which holds nothing.
func storeFiles(t testing.TB, dir string) (names []string) {
	t.Helper()
	for _, pattern := range []string{"format*", ringName, ringCopyName, creatingName, repairingName, "*/*"} {
		paths, err := filepath.Glob(filepath.Join(dir, pattern))
		must(t, err)
		for _, path := range paths {
			names = append(names, path[len(dir)+1:])
		}
	}
	return names
}

func flipBit(t testing.TB, path string, at func(size int64) int64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	info, err := file.Stat()
	must(t, err)
	b := make([]byte, 1)
	_, err = file.ReadAt(b, at(info.Size()))
	must(t, err)
	b[0] ^= 0x10
	_, err = file.WriteAt(b, at(info.Size()))
	must(t, err)
	must(t, file.Close())
}

func middle(size int64) int64 { return size / 2 }

func onlyFile(t testing.TB, dir, pattern string) string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) != 1 {
		t.Fatalf("%s matches %v: %v", pattern, paths, err)
	}
	return paths[0]
}
