package blockstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// agedStore has a checkpoint, a log of several frames, and an index that is behind it.
func agedStore(t *testing.T) (*Store, model) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	for i := range 300 {
		must(t, m.set(s, keyName(i), i))
		if i == 250 {
			must(t, s.Collect(context.Background(), nil))
		} else if i > 250 && i%10 == 9 {
			must(t, s.Sync())
		}
	}
	return s, m
}

var harms = map[string]func(testing.TB, string){
	"first bit flipped":  func(t testing.TB, path string) { flipBit(t, path, func(int64) int64 { return 0 }) },
	"middle bit flipped": func(t testing.TB, path string) { flipBit(t, path, middle) },
	"last bit flipped":   func(t testing.TB, path string) { flipBit(t, path, func(size int64) int64 { return size - 1 }) },
	"emptied":            func(t testing.TB, path string) { must(t, os.Truncate(path, 0)) },
	"missing":            func(t testing.TB, path string) { must(t, os.Remove(path)) },
	"cut in half": func(t testing.TB, path string) {
		info, err := os.Stat(path)
		must(t, err)
		must(t, os.Truncate(path, info.Size()/2))
	},
}

func TestAnyOneFileOfAClosedStoreMayBeHarmed(t *testing.T) {
	long(t)
	original, m := agedStore(t)
	closed := pathOf(t, original)
	must(t, original.Close())
	for _, name := range storeFiles(t, closed) {
		for how, harm := range harms {
			t.Run(name+" "+how, func(t *testing.T) {
				t.Parallel()
				dir := copyStore(t, closed)
				harm(t, filepath.Join(dir, name))

				s := mustOpen(t, dir, Options{ReadOnly: true})
				found, damaged := check(t, s, false)
				must(t, s.Close())
				harmless := name == "journal/head" || name == "index/SEAL" && how == "missing"
				if noticed := len(found)+len(damaged) > 0; noticed == harmless {
					t.Errorf("the check found %v and the damaged blocks %v", found, damaged)
				}

				s = mustOpen(t, dir, Options{})
				beyondParity := strings.HasSuffix(name, ".seg") && !strings.Contains(how, "flipped")
				if _, err := dump(t, s); beyondParity {
					if !errors.Is(err, ErrDamaged) {
						t.Errorf("reading a damaged segment: %v", err)
					}
					for key, seed := range m {
						must(t, set(s, key, seed))
					}
				}
				m.expectIn(t, s)
				check(t, s, true)
				closeClean(t, s)

				must(t, os.RemoveAll(filepath.Join(dir, "index")))
				s = mustOpen(t, dir, Options{})
				m.expectIn(t, s)
				closeClean(t, s)
			})
		}
	}
}

func TestDamageAfterACrashIsNoTornTail(t *testing.T) {
	original, m := agedStore(t)
	for how, harm := range harms {
		t.Run(how, func(t *testing.T) {
			dir := crashCopy(t, original)
			harm(t, onlyFile(t, dir, "journal/*.log"))
			for range 2 {
				if _, err := open(dir, Options{}); !errors.Is(err, ErrNeedsRepair) {
					t.Fatalf("opening a store that lost synced changes: %v", err)
				}
				must(t, mustOpen(t, dir, Options{Repair: true}).Close())
			}
			s := mustOpen(t, dir, Options{Repair: true})
			check(t, s, true)
			must(t, s.Repaired())
			closeClean(t, s)

			s = mustOpen(t, dir, Options{})
			found, err := dump(t, s)
			must(t, err)
			if lost := len(m) - len(found); lost > 49 || strings.Contains(how, "flipped") && lost > 10 {
				t.Errorf("repair lost %d keys", lost)
			}
			closeClean(t, s)
		})
	}
	closeClean(t, original)
}

func TestTornTailIsDropped(t *testing.T) {
	original, m := agedStore(t)
	before := crashCopy(t, original)
	must(t, set(original, "torn", 1000))
	must(t, original.Sync())
	dir := crashCopy(t, original)
	// The crash came before the sync had returned.
	must(t, os.Rename(filepath.Join(before, "journal/head"), filepath.Join(dir, "journal/head")))
	harms["last bit flipped"](t, onlyFile(t, dir, "journal/*.log"))
	for i := range 2 {
		s := mustOpen(t, dir, Options{})
		m.expectIn(t, s)
		must(t, m.set(s, fmt.Sprint("after", i), i))
		closeClean(t, s)
		must(t, os.RemoveAll(filepath.Join(dir, "index")))
	}
	closeClean(t, original)
}

func TestUnclosedIndexStandsInForADamagedCheckpoint(t *testing.T) {
	original, m := agedStore(t)
	must(t, original.flushIndex(0))
	must(t, m.set(original, "later", 1000))
	must(t, original.Sync())
	dir := crashCopy(t, original)
	flipBit(t, onlyFile(t, dir, "journal/*.checkpoint"), middle)
	s := mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	check(t, s, true)
	closeClean(t, s)
	closeClean(t, original)
}

func TestWhoeverMeetsADamagedIndexWaitsForANewOne(t *testing.T) {
	original, m := agedStore(t)
	for i := range 3000 {
		must(t, m.set(original, keyName(i), i%300))
	}
	must(t, original.Collect(context.Background(), nil))
	closed := pathOf(t, original)
	must(t, original.Close())
	table := onlyFile(t, closed, "index/*.sst")[len(closed):]
	for name, meet := range map[string]func(*Store, model) error{
		"a scan":       func(*Store, model) error { return nil },
		"a checkpoint": func(s *Store, _ model) error { return s.checkpoint() },
		"gc":           func(s *Store, _ model) error { return s.Collect(context.Background(), nil) },
		"transactions": func(s *Store, m model) (err error) {
			for i := 0; i < 3000 && err == nil; i += 7 {
				err = m.set(s, keyName(i), -1)
			}
			return errors.Join(err, s.flushIndex(0))
		},
	} {
		for _, opts := range []Options{{}, {ReadOnly: true}} {
			if opts.ReadOnly && name != "a scan" {
				continue
			}
			dir, m := copyStore(t, closed), maps.Clone(m)
			s := mustOpen(t, dir, opts)
			for _, part := range []int64{4, 5, 6, 7} {
				flipBit(t, dir+table, func(size int64) int64 { return size * part / 9 })
			}
			if err := meet(s, m); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			m.expectIn(t, s)
			if found, _ := check(t, s, !opts.ReadOnly); len(found) == 0 {
				t.Errorf("%s: the damage went unreported", name)
			}
			closeClean(t, s)
		}
	}
}

func TestCompactionLeavesDamagedBlocksWhereTheyAre(t *testing.T) {
	s, m := withoutParity(t), model{}
	for i := range 100 {
		must(t, m.set(s, keyName(i), i))
	}
	segment := onlyFile(t, s.dir.Path, "segments/*")
	flipBit(t, segment, func(int64) int64 { return 40 })
	for _, key := range slices.Sorted(maps.Keys(m))[50:] {
		must(t, m.set(s, key, -1))
	}
	must(t, s.Collect(context.Background(), nil))
	if _, damaged := check(t, s, false); len(damaged) != 1 {
		t.Fatalf("the damaged blocks are %v", damaged)
	}
	must(t, m.set(s, keyName(0), -1))
	must(t, s.Collect(context.Background(), nil))
	if _, err := os.Stat(segment); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the segment outlasts its last block: %v", err)
	}
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestLosingTheWholeJournalAfterACrashIsNoticed(t *testing.T) {
	s, _ := agedStore(t)
	path := pathOf(t, s)
	must(t, s.Close())
	s = mustOpen(t, path, Options{})
	must(t, set(s, "later", 1000))
	must(t, s.Sync())
	dir := crashCopy(t, s)
	must(t, os.RemoveAll(filepath.Join(dir, "journal")))
	if _, err := open(dir, Options{}); !errors.Is(err, ErrNeedsRepair) {
		t.Fatalf("opening a store that is older than its blocks: %v", err)
	}
	must(t, mustOpen(t, dir, Options{Repair: true}).Close())
	onlyFile(t, dir, "damaged-*/*.seg")
	closeClean(t, s)
}
