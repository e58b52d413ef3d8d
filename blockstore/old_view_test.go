package blockstore

import (
	"context"
	"os"
	"path/filepath"
	"testing"
)

func TestAViewOutlastsItsIndex(t *testing.T) {
	for name, replace := range map[string]func(*testing.T, *Store){
		"gc": func(t *testing.T, s *Store) { must(t, s.Collect(context.Background(), nil)) },
		"a rebuild": func(t *testing.T, s *Store) {
			tables, err := filepath.Glob(s.indexDir().Join("*.sst"))
			must(t, err)
			flipBit(t, tables[0], middle)
			if found, err := s.CheckFiles(true); err != nil || len(found) == 0 {
				t.Errorf("the damage went unreported: %v", err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("TMPDIR", t.TempDir())
			s := mustOpen(t, filepath.Join(t.TempDir(), "store"), Options{})
			const keys = 3000
			must(t, s.Update(func(tx *Tx) error {
				for i := range keys {
					tx.Put(keyName(i), content(i)[:min(len(content(i)), 40)])
				}
				return nil
			}))
			path := pathOf(t, s)
			must(t, s.Close())
			s = mustOpen(t, path, Options{})
			must(t, s.View(func(old *View) error {
				must(t, s.Update(func(tx *Tx) error { tx.Delete(keyName(0)); return nil }))
				must(t, s.flushIndex(0))
				replace(t, s)
				seen, c := 0, old.Range(keyName(0), "")
				for c.Next() {
					seen++
				}
				if seen != keys {
					t.Errorf("the view has %d of %d keys", seen, keys)
				}
				return c.Err()
			}))
			must(t, s.Close())
			if left, _ := filepath.Glob(filepath.Join(os.TempDir(), "rdcfs-index-*")); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
		})
	}
}
