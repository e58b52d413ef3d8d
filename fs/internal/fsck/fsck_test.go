package fsck

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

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
		{"count of snapshots", home, update(func(tx *catalog.Tx) error {
			_, err := tx.CreateSnapshot("s", time.Now())
			tx.SetEpochs(catalog.Epochs{})
			return err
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

// loseKeys deletes a file's records behind the catalog's back, as a lost frame of a checkpoint does.
func loseKeys(t *testing.T, path string, count int) {
	store, err := blockstore.Open(path, blockstore.Options{})
	must(t, err)
	must(t, store.Update(func(tx *blockstore.Tx) error {
		var keys []string
		for c := tx.Range("L\x00\x00\x00\x00\x00\x00\x00\x04", "M"); c.Next(); {
			keys = append(keys, c.Key())
		}
		for _, key := range keys[2-count : 2] {
			tx.Delete(key)
		}
		return nil
	}))
	must(t, errors.Join(store.Close(), os.WriteFile(path+"/repairing", nil, 0o600)))
}

func TestLostSlotsNeverReadAsZeros(t *testing.T) {
	for lostKeys, files := range map[int][]string{1: {"dir/sub/file", ".snapshots/s/dir/sub/file"}, 2: {"dir/sub/file"}} {
		path := smallVolume(t)
		v, err := volume.Open(path, volume.Options{})
		must(t, err)
		_, err = v.CreateSnapshot("s")
		must(t, errors.Join(err, v.Close()))
		loseKeys(t, path, lostKeys) // the first slot, or the inode too

		store, err := blockstore.Open(path, blockstore.Options{Repair: true})
		must(t, err)
		report, err := Run(context.Background(), store, Options{Repair: true})
		must(t, errors.Join(err, store.Close()))
		v, err = volume.Open(path, volume.Options{})
		must(t, err)
		for i, name := range files {
			attr, err := v.Resolve(name, false)
			must(t, err)
			if _, err := v.Read(attr.ID, 0, make([]byte, 10)); !errors.Is(err, blockstore.ErrDamaged) || report.Damaged[i].Path != "/"+name {
				t.Errorf("%s reads with %v, and the report has %v", name, err, report.Damaged)
			}
			if _, err := v.Read(attr.ID, 20000, make([]byte, 10)); err != nil {
				t.Errorf("the rest of %s: %v", name, err)
			}
		}
		must(t, v.Close())
	}
}

func TestSnapshotWithALostBlockCanBeRestored(t *testing.T) {
	v, err := volume.Open(smallVolume(t), volume.Options{})
	must(t, err)
	_, err = v.CreateSnapshot("s")
	must(t, errors.Join(err, v.Unlink(volume.ID(subIno), "file"), v.Collect(context.Background(), nil)))
	must(t, v.Store().Update(func(tx *blockstore.Tx) error { return tx.ReleaseBlock(1) }))
	must(t, v.Collect(context.Background(), nil))
	_, err = v.Restore(context.Background(), "s", func(int64) {})
	must(t, err)
	if _, err := v.Read(volume.ID(fileIno), 0, make([]byte, 10)); !errors.Is(err, blockstore.ErrDamaged) {
		t.Errorf("the lost block reads with %v", err)
	}
	must(t, errors.Join(v.SetAttr(volume.ID(fileIno), volume.Change{Size: new(int64(100))}), v.Close()))
}
