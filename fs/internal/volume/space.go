package volume

import (
	"cmp"
	"context"
	"errors"
	"syscall"
)

// metadataCost is charged for every change that makes the volume larger.
const metadataCost = 4096

// available allows for what was admitted but is not in the store yet, as if it
// would not shrink.
func (v *Volume) available() int64 {
	return max(v.store.Available()-v.dirtyBlocks.Load()*blockSize-v.admitted.Load(), 0)
}

// checkRoom returns ENOSPC unless size more bytes fit. The caller must hold none
// of the volume's locks.
func (v *Volume) checkRoom(size int64) error {
	enough := func() bool { return v.available()-metadataCost >= size }
	err := v.makeRoom(enough)
	if isOwn(err, syscall.ENOSPC) {
		if v.warn("no room was made by way of the remote", v.store.AwaitRoom(enough, v.impatience.givenUp)); enough() {
			return nil
		}
	}
	return err
}

// HasRoomAfter reports whether a failure was for lack of room, and size bytes fit by now.
func (v *Volume) HasRoomAfter(failure error, size int64) bool {
	return isOwn(failure, syscall.ENOSPC) && v.checkRoom(size) == nil
}

// checkRoomToChange is checkRoom for a change that only takes journal. It may
// use the room that new data may not, short of what deleting needs.
func (v *Volume) checkRoomToChange() error {
	return v.makeRoom(func() bool { return !v.store.Cramped() })
}

// checkRoomToRemove always lets data go, unless snapshots may keep it: then the
// last of the room is for deleting those.
func (v *Volume) checkRoomToRemove() error {
	if !v.store.Cramped() {
		return nil
	}
	if state, err := v.state(); err != nil || !state.HasSnapshots() {
		return err
	}
	return v.checkRoomToChange()
}

const garbagePerRound = 32 << 20

// makeRoom frees, if need be, what is only waiting to be freed.
func (v *Volume) makeRoom(enough func() bool) error {
	if err := v.store.Writable(); err != nil || enough() {
		return err
	}
	// Cleaning stops now and then, to see whether compaction can make enough of it.
	var err error
	for more := true; more && !enough(); {
		goal := v.store.Stats().GarbageBytes + garbagePerRound
		more = false
		cleanErr := v.cleanUntil(context.Background(), func() bool {
			more = more || v.store.Stats().GarbageBytes >= goal
			return more
		})
		err = cmp.Or(cleanErr, v.flushAll(), v.store.ReclaimUntil(enough))
	}
	if enough() {
		return nil
	} else if !errors.Is(err, syscall.ENOSPC) {
		v.warn("space was not freed", err)
	}
	return cmp.Or(v.store.Writable(), error(syscall.ENOSPC))
}

// Space is what df shows.
type Space struct {
	Size, Used, Available int64
	Inodes                uint64
}

// Space returns what the volume takes, and what more it can take of data that does not shrink.
func (v *Volume) Space() (Space, error) {
	state, err := v.state()
	stats := v.store.Stats()
	space := Space{
		Used:      stats.LiveBytes + stats.GarbageBytes + stats.MetadataBytes + stats.ParityBytes,
		Available: v.available(),
		Inodes:    state.Inodes,
	}
	space.Size = space.Used + space.Available
	// A limit shows as it is, unless the disk is the tighter one.
	if limit := v.store.Settings().MaxSize; limit > 0 && limit-space.Size < limit/16+dirtyLimit*blockSize {
		space.Size = limit
	}
	return space, err
}

// Collect gives back all the space that it can, and reports its progress in bytes.
func (v *Volume) Collect(ctx context.Context, progress func(done, total int64)) error {
	if err := v.Writable(Root); err != nil {
		return err
	}
	// What fails here, perhaps for lack of room, is no reason to free nothing.
	firstErr := cmp.Or(v.clean(ctx), v.flushAll())
	if err := v.repack(ctx); !errors.Is(err, syscall.ENOSPC) {
		v.warn("partly used blocks were not repacked", err)
	}
	if err := v.store.Collect(ctx, progress); err != nil || firstErr == nil {
		return err
	}
	return cmp.Or(v.clean(ctx), v.Sync())
}
