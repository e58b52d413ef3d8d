package volume

import (
	"cmp"
	"context"
	"syscall"
)

// metadataCost is charged for every change that makes the volume larger.
const metadataCost = 4096

// available allows for what was admitted but is not in the store yet, as if it
// would not shrink.
func (v *Volume) available() int64 {
	return max(v.store.Available()-v.dirtyBlocks.Load()*blockSize-v.admitted.Load(), 0)
}

// checkRoom returns ENOSPC unless size more bytes fit, if need be after freeing
// what is only waiting to be freed. The caller must hold none of the volume's locks.
func (v *Volume) checkRoom(size int64) error {
	if err := v.store.Writable(); err != nil || v.available()-metadataCost >= size {
		return err
	}
	err := cmp.Or(v.clean(context.Background()), v.flushAll(), v.store.Reclaim())
	if v.available()-metadataCost >= size {
		return nil
	}
	return cmp.Or(err, error(syscall.ENOSPC))
}

// Space is what df shows.
type Space struct {
	Used, Available int64
	Inodes          uint64
}

// Space returns what the volume takes, and what more it can take of data that does not shrink.
func (v *Volume) Space() (Space, error) {
	state, err := v.state()
	stats := v.store.Stats()
	return Space{
		Used:      stats.LiveBytes + stats.GarbageBytes + stats.MetadataBytes,
		Available: v.available(),
		Inodes:    state.Inodes,
	}, err
}

// Collect gives back all the space that it can, and reports its progress in bytes.
func (v *Volume) Collect(ctx context.Context, progress func(done, total int64)) error {
	if err := cmp.Or(v.Writable(Root), v.clean(ctx)); err != nil {
		return err
	}
	// Dirty blocks that do not fit are no reason to free nothing.
	flushErr := v.flushAll()
	if err := v.store.Collect(ctx, progress); err != nil || flushErr == nil {
		return err
	}
	return v.Sync()
}
