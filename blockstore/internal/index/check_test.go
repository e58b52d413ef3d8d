package index

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4/options"
	sstable "github.com/dgraph-io/badger/v4/table"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

// The check has badger parse a table, and badger must not end the process over it.
func FuzzTable(f *testing.F) {
	ix := New(Config{Dir: disk.Dir{Path: filepath.Join(f.TempDir(), "index")}, Seed: 1})
	for n := range 20 {
		ix.Apply([]entry.Entry{{Key: fmt.Sprint("key", n), Value: []byte("value")}})
	}
	ix.Freeze(journal.Position{Seq: 1})
	err := errors.Join(ix.Flush(), ix.Close())
	table, readErr := os.ReadFile(ix.Dir().Join(sstable.IDToFilename(1)))
	if err := errors.Join(err, readErr); err != nil {
		f.Fatal(err)
	}
	f.Add(table)
	f.Fuzz(func(t *testing.T, content []byte) {
		if edgesErr := parseTable(content, options.ZSTD, edges); edgesErr != nil && parseTable(content, options.ZSTD, whole) == nil {
			t.Errorf("only the lighter check fails: %v", edgesErr)
		}
	})
}
