package volume

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

const (
	// Dirty blocks are flushed once no write has come for the first of these, and after the second at the latest.
	quietDelay, flushDelay = 80 * time.Millisecond, 800 * time.Millisecond

	// Past the first count of dirty blocks, flushing starts in the background.
	// Past the second, writers do it themselves.
	dirtyThreshold, dirtyLimit = 256, 512

	blocksPerFlush = 2 * blocksPerBatch
)

func (f *file) flush() error { return f.flushBefore(catalog.NoEnd) }

// flushBefore codes and commits the dirty blocks before block end, in order.
// Those that fail stay dirty.
func (f *file) flushBefore(end int64) error {
	if len(f.dirty) == 0 {
		return nil
	}
	dirty := slices.DeleteFunc(slices.Sorted(maps.Keys(f.dirty)), func(n int64) bool { return n >= end })
	attr, err := f.v.storedAttr(f.id)
	if err != nil {
		return err
	}
	for numbers := range slices.Chunk(dirty, blocksPerFlush) {
		if err := f.flushSome(numbers, &attr); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) flushSome(numbers []int64, attr *Attr) error {
	var patched patches
	defer patched.discard()
	whole, err := f.sortOut(numbers, attr.Size, &patched)
	if err != nil {
		return err
	}
	setting := f.v.CodecOf(&attr.Inode)
	if err := f.commitPatches(&patched, setting, attr.Size); err != nil || len(whole) == 0 {
		return err
	}
	defer whole.discard()
	if err := f.v.codeOrFind(f.id, whole, setting); err != nil {
		return err
	}
	return f.commit(whole, f.endWithin(whole[len(whole)-1].n))
}

// endWithin returns how far the dirty data goes, up to the end of block n.
func (f *file) endWithin(n int64) int64 { return n*blockSize + min(f.dirtyEnd-n*blockSize, blockSize) }

// sortOut completes the dirty blocks that are to be coded whole, and makes patches of the rest.
func (f *file) sortOut(numbers []int64, size int64, patched *patches) (whole batch, err error) {
	var incomplete []int64
	err = f.v.read(f.id, func(tree *catalog.Tree) error {
		for _, n := range numbers {
			b := f.dirty[n]
			if b.absent == 0 {
				if b.written != catalog.AllPages && catalog.BytesIn(n, size) < blockSize {
					f.v.begun.add(f.id, n)
				}
				continue
			}
			slot, err := tree.Slot(f.id.ino(), n)
			if err != nil {
				return err
			}
			if catalog.BytesIn(n, size) < blockSize || slot.IsHole() {
				f.v.begun.add(f.id, n)
			} else if !f.v.begun.take(f.id, n) && worthPatching(&slot, b) {
				continue
			}
			incomplete = append(incomplete, n)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	// A block that cannot be read now stays incomplete. Its patch keeps the old
	// reference, so the rest of it is back whenever the block is.
	_ = coders.start(len(incomplete), func(i int) error {
		_ = f.complete(incomplete[i], f.dirty[incomplete[i]], catalog.AllPages, thisDisk)
		return nil
	}).wait()
	for _, n := range numbers {
		if b := f.dirty[n]; b.absent != 0 {
			patched.add(n, b)
		} else {
			whole = append(whole, pendingBlock{n: n, plain: b.data[:], lost: b.lost})
		}
	}
	return whole, nil
}

func (f *file) commitPatches(patched *patches, setting codec.Codec, size int64) error {
	if len(patched.slots) == 0 {
		return nil
	}
	if err := patched.code(f.v, setting); err != nil {
		return err
	}
	size = max(size, f.endWithin(patched.slots[len(patched.slots)-1].n))
	err := f.v.change(f.id, func(tx *catalog.Tx, n *catalog.Inode) error {
		n.Size = max(n.Size, size)
		return patched.put(tx, f.id.ino(), n)
	})
	for i := 0; i < len(patched.slots) && err == nil; i++ {
		f.forget(patched.slots[i].n)
	}
	return err
}

func (v *Volume) withDirty(id ID, fn func(*file) error) error {
	f := v.findFile(id)
	if f == nil {
		return nil
	}
	defer v.dropFile(f)
	// Readers of a clean file should not have to make way.
	f.mu.RLock()
	clean := len(f.dirty) == 0
	f.mu.RUnlock()
	if clean {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return fn(f)
}

// Flush hands a file's dirty blocks to the store, ahead of any later change.
func (v *Volume) Flush(id ID) error { return v.withDirty(id, (*file).flush) }

// With this much room, dirty blocks are unlikely to find the disk full.
const roomToBuffer = 1 << 30

// FlushIfAtRisk is for a file that is being closed, the last moment at which its
// writer can learn of a failure. While all is well, its dirty blocks wait for others.
func (v *Volume) FlushIfAtRisk(id ID) error {
	if err := v.store.Writable(); err != nil {
		return err
	} else if !v.flushFails.Load() && v.available() >= roomToBuffer {
		return nil
	}
	return v.Flush(id)
}

// flushOverwrites flushes a file unless its size would give a loss away.
func (v *Volume) flushOverwrites(id ID) error {
	return v.withDirty(id, func(f *file) error {
		if attr, err := v.storedAttr(id); err != nil || f.dirtyEnd > attr.Size {
			return err
		}
		return f.flush()
	})
}

func (v *Volume) flushAll() (err error) {
	v.filesMu.Lock()
	ids := slices.Sorted(maps.Keys(v.files))
	v.filesMu.Unlock()
	for _, id := range ids {
		// One file that cannot be stored must not keep the others back.
		if flushErr := v.Flush(id); err == nil {
			err = flushErr
		}
	}
	return err
}

// Fsync makes a file durable, and every change to names and attributes so far.
func (v *Volume) Fsync(id ID) error {
	if err := v.Flush(id); err != nil {
		return err
	}
	return v.store.Sync()
}

// Sync makes everything durable, or as much as it can.
func (v *Volume) Sync() error {
	flushErr := v.flushAll()
	syncErr := v.store.Sync()
	return cmp.Or(flushErr, syncErr)
}

func (v *Volume) flushInBackground(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.flushSoon:
		}
		if v.awaitLull(ctx, v.flushFails.Load()); ctx.Err() != nil {
			return
		}
		err := v.Sync()
		failedBefore := v.flushFails.Swap(err != nil)
		if err != nil && !failedBefore {
			v.log.Error("written data is not durable yet", "error", err)
		}
		if err != nil {
			signal(v.flushSoon)
		}
	}
}

// awaitLull returns when small writes have stopped coming, or have waited long enough.
func (v *Volume) awaitLull(ctx context.Context, patiently bool) {
	due, tick := time.After(flushDelay), time.NewTicker(quietDelay)
	defer tick.Stop()
	for writes := v.smallWrites.Load(); ; {
		select {
		case <-ctx.Done():
			return
		case <-due:
			return
		case <-v.flushNow:
			// A failure is tried again, and reported, when the wait is over.
			_ = v.flushAll()
		case <-tick.C:
			if now := v.smallWrites.Load(); now != writes || patiently {
				writes = now
			} else {
				return
			}
		}
	}
}
