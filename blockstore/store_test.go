package blockstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func TestRandomWorkloadMatchesModel(t *testing.T) {
	dir, m, random := t.TempDir(), model{}, rand.New(rand.NewPCG(1, 2))
	s := mustOpen(t, dir, Options{})
	for range 6000 {
		switch n := random.IntN(600); n {
		case 0:
			must(t, s.Collect(context.Background(), nil))
		case 1:
			must(t, s.flushIndex(0))
		case 2:
			must(t, s.checkpoint())
		case 3:
			closeClean(t, s)
			s = mustOpen(t, dir, Options{})
		case 4:
			must(t, s.Sync())
			dir = crashCopy(t, s)
			must(t, s.Close())
			s = mustOpen(t, dir, Options{})
			m.expectIn(t, s)
		default:
			must(t, m.set(s, keyName(random.IntN(900)), random.IntN(1500)-300))
		}
	}
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestEqualBlocksAreStoredOnceAndFreedWithTheLastReference(t *testing.T) {
	s := mustOpen(t, t.TempDir(), Options{})
	must(t, set(s, "a", 1))
	one := s.Stats().LiveBytes
	must(t, s.flushIndex(0))
	must(t, set(s, "b", 1))
	must(t, set(s, "a", -1))
	if live := s.Stats().LiveBytes; one == 0 || live != one {
		t.Errorf("a shared block takes %d bytes, and alone %d", live, one)
	}
	must(t, set(s, "b", -1))
	must(t, s.Collect(context.Background(), nil))
	if stats := s.Stats(); stats.LiveBytes != 0 || stats.GarbageBytes != 0 || s.segmentDir().Usage() != 0 {
		t.Errorf("an empty store has %+v", stats)
	}
	closeClean(t, s)
}

func TestFailedTransactionChangesNothing(t *testing.T) {
	s, refusal := mustOpen(t, t.TempDir(), Options{}), errors.New("no")
	for name, change := range map[string]func(*Tx) error{
		"refused":      func(tx *Tx) error { tx.Put("a", nil); return refusal },
		"reserved key": func(tx *Tx) error { tx.Put("a", nil); tx.Delete(countersKey); return nil },
		"long key":     func(tx *Tx) error { tx.Put("a", nil); tx.Put(strings.Repeat("k", 513), nil); return nil },
	} {
		if s.Update(change) == nil {
			t.Errorf("%s: the transaction succeeded", name)
		}
		model{}.expectIn(t, s)
	}
	closeClean(t, s)
}

func TestViewOutlastsFlushesAndCompaction(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	for i := range 400 {
		must(t, m.set(s, keyName(i), i))
	}
	must(t, s.flushIndex(0))
	must(t, s.View(func(v *View) error {
		for i := 0; i < 400; i += 2 {
			must(t, m.set(s, keyName(i), -1))
		}
		must(t, s.Collect(context.Background(), nil))
		for i := range 400 {
			id, err := blockUnder(v, keyName(i))
			if err != nil || id == 0 {
				t.Fatalf("the view lost %s: %v", keyName(i), err)
			}
			if _, err := v.ReadBlock(make([]byte, 1<<14), Ref{ID: id}); i%2 == 1 && err != nil || i%2 == 0 && !errors.Is(err, os.ErrNotExist) {
				t.Fatalf("reading %s after its segment went: %v", keyName(i), err)
			}
		}
		return nil
	}))
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestWritersReadersAndCollectorTogether(t *testing.T) {
	s := mustOpen(t, t.TempDir(), Options{})
	models := []model{{}, {}, {}}
	var workers sync.WaitGroup
	for w, m := range models {
		workers.Go(func() {
			for i := range 600 {
				key := keyName(1000*w + i%50)
				err := errors.Join(m.set(s, key, i%170), s.View(func(v *View) error {
					id, err := blockUnder(v, key)
					if err == nil {
						_, err = v.ReadBlock(make([]byte, 1<<14), Ref{ID: id})
					}
					return err
				}))
				if i%150 == 0 {
					err = errors.Join(err, s.Collect(context.Background(), nil))
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	workers.Wait()
	for _, m := range models[1:] {
		for key, seed := range m {
			models[0][key] = seed
		}
	}
	models[0].expectIn(t, s)
	closeClean(t, s)
}

var shardedFormat = func() string {
	text := "rdcfs store format 2\nid 0123\nfeatures sharded\n"
	return fmt.Sprintf("%schecksum %08x\n", text, seedOf(text))
}()

func TestOpenRefusals(t *testing.T) {
	dir := t.TempDir()
	expect := func(want error, opts Options) {
		t.Helper()
		if _, err := open(dir, opts); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	expect(ErrNotStore, Options{})
	must(t, os.WriteFile(filepath.Join(dir, "format"), []byte("someone's notes"), 0o600))
	expect(ErrNotStore, Options{Create: true})
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("a refused directory now holds %v", entries)
	}

	dir = t.TempDir()
	s := mustOpen(t, dir, Options{})
	expect(ErrInUse, Options{})
	expect(ErrInUse, Options{ReadOnly: true})
	must(t, s.Close())
	s = mustOpen(t, dir, Options{ReadOnly: true})
	if err := set(s, "a", 1); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a write to a read-only store: %v", err)
	}
	must(t, s.Close())

	for _, text := range []string{"rdcfs store format 3\n", shardedFormat} {
		must(t, os.WriteFile(filepath.Join(dir, "format"), []byte(text), 0o600))
		expect(ErrNewerFormat, Options{Create: true})
	}
}
