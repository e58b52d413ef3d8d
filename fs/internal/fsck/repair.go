package fsck

import (
	"errors"
	"fmt"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

type fix = func(*blockstore.Store) error

func update(change func(*catalog.Tx) error) fix {
	return func(store *blockstore.Store) error { return catalog.Update(store, change) }
}

func edit(ino catalog.Ino, change func(*catalog.Inode)) fix {
	return update(func(tx *catalog.Tx) error {
		return tx.EditInode(ino, func(n *catalog.Inode) error {
			change(n)
			return nil
		})
	})
}

func setNextIno(next catalog.Ino) fix {
	return update(func(tx *catalog.Tx) error {
		tx.State.NextIno = next
		return nil
	})
}

func setTotals(totals catalog.Totals) fix {
	return update(func(tx *catalog.Tx) error {
		tx.State.Totals = totals
		return nil
	})
}

func privateInode(fileType uint32) *catalog.Inode {
	now := time.Now()
	n := &catalog.Inode{
		Mode: fileType | 0o600, Links: 1, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Parent: catalog.Root, Atime: now, Mtime: now, Ctime: now,
	}
	if n.IsDir() {
		n.Mode, n.Links = n.Mode|0o100, 2
	}
	return n
}

// recreateInode gives records whose inode is lost one that later rounds can correct.
func recreateInode(ino catalog.Ino) fix {
	return update(func(tx *catalog.Tx) error {
		empty, err := tx.IsEmpty(ino)
		if err != nil {
			return err
		} else if !empty || ino == catalog.Root {
			return tx.PutInode(ino, privateInode(syscall.S_IFDIR))
		}
		return tx.PutInode(ino, privateInode(syscall.S_IFREG))
	})
}

// growTo makes a file end where the last of the given count of blocks does.
func growTo(ino catalog.Ino, blocks int64) fix {
	return update(func(tx *catalog.Tx) error {
		slot, err := tx.Slot(ino, blocks-1)
		last := int64(codec.BlockSize)
		if info, err := tx.Store.BlockInfo(slot.Block.ID); err == nil {
			last = int64(info.PlainSize)
		} else if len(slot.Pieces) > 0 {
			last = 0
			for _, p := range slot.Pieces {
				last += int64(p.Length)
			}
		}
		start := (blocks - 1) * codec.BlockSize
		if err != nil {
			return err
		}
		return tx.EditInode(ino, func(n *catalog.Inode) error {
			n.Size = start + min(last, math.MaxInt64-start)
			return nil
		})
	})
}

// maxLostBlocks bounds the holes that are marked in one file, which may be vast.
const maxLostBlocks = 4 << 20

// distrustHoles marks the holes of a file that has lost slots as damaged, since
// any of them may have been data, and returns how many it found.
func distrustHoles(store *blockstore.Store, snapshot catalog.SnapshotID, ino catalog.Ino) (marked int, err error) {
	for next, done := int64(0), false; !done && err == nil; {
		err = catalog.Update(store, func(tx *catalog.Tx) error {
			tree := catalog.NewTree(tx.Blocks(), snapshot)
			n, err := tree.Inode(ino)
			for end := min(next+catalog.SlotsPerTx, catalog.BlockCount(n.Size)); next < end && err == nil; next++ {
				var slot catalog.Slot
				if slot, err = tree.Slot(ino, next); err == nil && slot.IsHole() {
					marked++
					err = tx.MarkLost(snapshot, ino, next, catalog.PagesTouched(0, catalog.BytesIn(next, n.Size)))
				}
			}
			done = next == catalog.BlockCount(n.Size) || marked >= maxLostBlocks
			return err
		})
	}
	return marked, err
}

// recount corrects a live file's stored size, once that is no longer the only sign of a loss.
func recount(ino catalog.Ino, stored int64) fix {
	return func(store *blockstore.Store) error {
		if _, err := distrustHoles(store, catalog.Live, ino); err != nil {
			return err
		}
		return edit(ino, func(n *catalog.Inode) { n.Stored = stored })(store)
	}
}

// adopt moves a file to /lost+found, under its inode number. Later rounds
// correct the link counts.
func adopt(ino catalog.Ino) fix {
	return update(func(tx *catalog.Tx) error {
		home, err := lostAndFound(tx)
		if err != nil {
			return err
		}
		return tx.EditInode(ino, func(n *catalog.Inode) error {
			var old []catalog.Entry
			err := tx.Entries(n.Parent, 0, func(e catalog.Entry) bool {
				if e.Ino == ino {
					old = append(old, e)
				}
				return true
			})
			for i := 0; i < len(old) && err == nil; i++ {
				err = tx.DeleteEntry(n.Parent, old[i])
			}
			if err != nil {
				return err
			}
			n.Parent = home
			return addEntry(tx, home, fmt.Sprintf("#%d", ino), ino, n.Type())
		})
	})
}

// addEntry lengthens the name until it is free.
func addEntry(tx *catalog.Tx, dir catalog.Ino, name string, ino catalog.Ino, fileType uint32) error {
	e, err := tx.Entry(dir, name)
	if err == nil {
		return addEntry(tx, dir, name+"_", ino, fileType)
	} else if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	e.Ino, e.Type = ino, fileType
	return tx.PutEntry(dir, e)
}

func lostAndFound(tx *catalog.Tx) (catalog.Ino, error) {
	for name := "lost+found"; ; name += "_" {
		e, err := tx.Entry(catalog.Root, name)
		if err == nil && e.Type != syscall.S_IFDIR {
			continue
		} else if !errors.Is(err, syscall.ENOENT) {
			return e.Ino, err
		}
		ino, err := tx.NewIno()
		if err != nil {
			return 0, err
		}
		if err := tx.PutInode(ino, privateInode(syscall.S_IFDIR)); err != nil {
			return 0, err
		}
		return ino, addEntry(tx, catalog.Root, name, ino, syscall.S_IFDIR)
	}
}
