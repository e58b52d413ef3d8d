package fsck

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The inodes of /dir, /dir/sub and /dir/sub/file.
const dirIno, subIno, fileIno catalog.Ino = 2, 3, 4

var content = bytes.Repeat([]byte("0123456789"), 4000)

func smallVolume(t *testing.T) string {
	path := t.TempDir()
	v, err := volume.Open(path, volume.Options{Create: true})
	must(t, err)
	parent := volume.Root
	for i, name := range []string{"dir", "sub", "file"} {
		attr, err := v.Create(parent, name, volume.NewFile{Mode: []uint32{syscall.S_IFDIR, syscall.S_IFREG}[i/2] | 0o755})
		must(t, err)
		parent = attr.ID
	}
	must(t, v.Write(parent, 0, content))
	must(t, v.Close())
	return path
}

func deleteEntry(tx *catalog.Tx, dir catalog.Ino, name string) error {
	e, err := tx.Entry(dir, name)
	return errors.Join(err, tx.DeleteEntry(dir, e))
}

func TestFaultsAreFoundAndRepairedWithoutLosingData(t *testing.T) {
	const home = "dir/sub/file"
	for _, c := range []struct {
		problem, survivesAt string
		harm                fix
	}{
		{"wrong link count", home, edit(fileIno, func(n *catalog.Inode) { n.Links = 3 })},
		{"wrong link count", home, edit(fileIno, func(n *catalog.Inode) { n.Links = 0 })},
		{"wrong parent", home, edit(subIno, func(n *catalog.Inode) { n.Parent = catalog.Root })},
		{"data beyond its end", home, edit(fileIno, func(n *catalog.Inode) { n.Size = 10 })},
		{"totals are wrong", home, setTotals(catalog.Totals{})},
		{"inode number is in use", home, setNextIno(subIno)},
		{"wrongly listed", home, update(func(tx *catalog.Tx) error { return tx.SetUnfinished(fileIno, true) })},
		{"lost its attributes", home, update(func(tx *catalog.Tx) error { return tx.PutInode(fileIno, nil) })},
		{"lost its attributes", home, update(func(tx *catalog.Tx) error { return tx.PutInode(catalog.Root, nil) })},
		{"nothing is left", home, update(func(tx *catalog.Tx) error { return addEntry(tx, dirIno, "ghost", 99, syscall.S_IFREG) })},
		{"has no name", "lost+found/#4", update(func(tx *catalog.Tx) error { return deleteEntry(tx, subIno, "file") })},
		{"inside itself", "lost+found/#2/sub/file", update(func(tx *catalog.Tx) error {
			return errors.Join(deleteEntry(tx, catalog.Root, "dir"), addEntry(tx, subIno, "loop", dirIno, syscall.S_IFDIR))
		})},
		{"wrong count of references", home, update(func(tx *catalog.Tx) error { return tx.Store.ShareBlock(1) })},
	} {
		t.Run(c.problem, func(t *testing.T) {
			t.Parallel()
			path := smallVolume(t)
			store, err := blockstore.Open(path, blockstore.Options{})
			must(t, err)
			must(t, c.harm(store))
			var said []string
			for _, repair := range []bool{false, false, true, false} {
				report, err := Run(context.Background(), store, Options{Repair: repair})
				must(t, err)
				var problems string
				for _, f := range report.Findings {
					problems += f.Problem + "\n"
				}
				said = append(said, problems)
			}
			if said[0] == "" || said[1] != said[0] || !strings.Contains(said[2], c.problem) || said[3] != "" {
				t.Errorf("two checks, a repair and a check found %q", said)
			}
			must(t, store.Close())

			v, err := volume.Open(path, volume.Options{})
			must(t, err)
			attr, err := v.Resolve(c.survivesAt, false)
			must(t, err)
			got := make([]byte, 2*len(content))
			if n, err := v.Read(attr.ID, 0, got); err != nil || !bytes.Equal(got[:n], content) {
				t.Errorf("the file has %d bytes: %v", n, err)
			}
			must(t, v.Close())
		})
	}
}
