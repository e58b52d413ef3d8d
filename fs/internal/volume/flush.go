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
	flushDelay = 800 * time.Millisecond

	// Past the first count of dirty blocks, flushing starts in the background.
	// Past the second, writers do it themselves.
	dirtyThreshold, dirtyLimit = 256, 512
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
	// Later batches are coded while one commits.
	var batches []batch
	var coding []*job
	for numbers := range slices.Chunk(dirty, blocksPerBatch) {
		blocks, j := f.startCoding(numbers, f.v.CodecOf(&attr.Inode))
		batches, coding = append(batches, blocks), append(coding, j)
	}
	defer func() {
		for i, b := range batches {
			coding[i].left.Wait() // no coding outlives the file's lock, whatever failed
			b.discard()
		}
	}()
	for i, b := range batches {
		if err := coding[i].wait(); err != nil {
			return err
		}
		last := b[len(b)-1].n * blockSize
		if err := f.commit(b, last+min(f.dirtyEnd-last, blockSize)); err != nil {
			return err
		}
	}
	return nil
}

// startCoding makes a batch of dirty blocks, which is ready when the job is done.
func (f *file) startCoding(numbers []int64, setting codec.Codec) (batch, *job) {
	blocks, dirty := make(batch, len(numbers)), make([]*dirtyBlock, len(numbers))
	for i, n := range numbers {
		dirty[i] = f.dirty[n]
	}
	return blocks, coders.start(len(numbers), func(i int) error {
		if err := f.complete(numbers[i], dirty[i]); err != nil {
			return err
		}
		blocks[i] = pendingBlock{n: numbers[i], plain: dirty[i].data[:dirty[i].end], lost: dirty[i].lost}
		return f.v.codeBlock(&blocks[i], setting)
	})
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
		err = cmp.Or(err, v.Flush(id))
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

// Sync makes everything durable.
func (v *Volume) Sync() error { return cmp.Or(v.flushAll(), v.store.Sync()) }

func (v *Volume) flushInBackground(ctx context.Context) {
	var lastErr error
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.flushSoon:
		}
		due := time.After(flushDelay)
		for waiting := true; waiting; {
			select {
			case <-ctx.Done():
				return
			case <-due:
				waiting = false
			case <-v.flushNow:
				// A failure is tried again, and reported, when the delay is over.
				_ = v.flushAll()
			}
		}
		err := v.Sync()
		if err != nil && lastErr == nil {
			v.log.Error("written data is not durable yet", "error", err)
		}
		if lastErr = err; err != nil {
			signal(v.flushSoon)
		}
	}
}
