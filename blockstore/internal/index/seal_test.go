package index

import (
	"os"
	"path/filepath"
	"testing"

	sstable "github.com/dgraph-io/badger/v4/table"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

func TestATableThatFailedToBeWrittenBreaksNoSeal(t *testing.T) {
	config := Config{Dir: disk.Dir{Path: filepath.Join(t.TempDir(), "index")}, Seed: 1}
	ix := New(config)
	ix.Apply([]entry.Entry{{Key: "key", Value: []byte("value")}})
	ix.Freeze(journal.Position{Seq: 1})
	must(t, ix.Flush())
	must(t, os.WriteFile(config.Dir.Join(sstable.IDToFilename(99)), make([]byte, 100), 0o600))
	must(t, ix.Close())
	for range 2 {
		ix, err := Open(config)
		must(t, err)
		expectRange(t, ix, map[string][]byte{"key": []byte("value")}, "k", "l")
		must(t, ix.Close())
	}
}
