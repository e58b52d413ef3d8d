package volume

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"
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
	err := v.admit(size)
	if err == nil {
		v.admitted.Add(-size)
	}
	return err
}

// admit is checkRoom, and keeps that room from others until the caller takes size off admitted.
func (v *Volume) admit(size int64) error {
	if err := v.store.Writable(); err != nil || v.tryAdmit(size) {
		return err
	}
	admitted := onceTrue(func() bool { return v.tryAdmit(size) })
	for try := 1; ; try++ {
		before := v.store.Stats().LiveBytes
		if err := v.makeRoom(thorough, admitted); !isOwn(err, syscall.ENOSPC) {
			return err
		}
		v.warn("no room was made by way of the remote", v.store.AwaitRoom(admitted, v.stopsWaiting))
		if admitted() {
			return nil
		}
		// Nothing is left to send. But what others have written or deleted meanwhile may make room in turn.
		quiet := v.admitted.Load() == 0 && v.store.Stats().LiveBytes == before
		if quiet || try == maxTriesForRoom || v.store.Settings().KeepLocal == 0 || v.stopsWaiting() {
			return syscall.ENOSPC
		}
		time.Sleep(quietDelay)
	}
}

const maxTriesForRoom = 64

func (v *Volume) tryAdmit(size int64) bool {
	for {
		before := v.admitted.Load()
		if v.available()-metadataCost < size {
			return false
		} else if v.admitted.CompareAndSwap(before, before+size) {
			return true
		}
	}
}

// HasRoomAfter reports whether a failure was for lack of room, and size bytes fit by now.
func (v *Volume) HasRoomAfter(failure error, size int64) bool {
	return isOwn(failure, syscall.ENOSPC) && v.checkRoom(size) == nil
}

// checkRoomToChange is checkRoom for a change that only takes journal. It may
// use the room that new data may not, short of what deleting needs.
func (v *Volume) checkRoomToChange() error {
	// The kernel sets the times of each file that rm -r deletes.
	return v.makeRoom(brief, onceTrue(func() bool { return !v.store.Cramped() }))
}

// onceTrue keeps the first yes. Freeing stops when there is room, and a step of
// compaction in the background may then borrow that room for a moment.
func onceTrue(enough func() bool) func() bool {
	var seen bool
	return func() bool {
		seen = seen || enough()
		return seen
	}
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

const garbagePerRound, worthAnotherRound = 32 << 20, 64 << 10

// makeRoom frees, if need be, what is only waiting to be freed.
func (v *Volume) makeRoom(how effort, enough func() bool) error {
	if err := v.store.Writable(); err != nil || enough() {
		return err
	}
	var err error
	for more := true; more && !enough(); {
		more, err = v.freeSome(how, enough)
	}
	if enough() {
		return nil
	} else if !errors.Is(err, syscall.ENOSPC) {
		v.warn("space was not freed", err)
	}
	return cmp.Or(v.store.Writable(), error(syscall.ENOSPC))
}

// freeSome reports whether another call may free more. Whichever of its steps fails, the next may free something.
func (v *Volume) freeSome(how effort, enough func() bool) (more bool, err error) {
	// Cleaning stops now and then, to see whether compaction can make enough of it.
	goal := v.store.Stats().GarbageBytes + garbagePerRound
	cleanErr := v.cleanUntil(context.Background(), how, func() bool {
		more = more || v.store.Stats().GarbageBytes >= goal
		return more
	})
	flushErr := v.flushAll()
	metadata := v.store.Stats().MetadataBytes
	reclaimErr := v.store.ReclaimUntil(enough)
	// Cleaning that has run out of room can go on in what its own journal took.
	more = more || errors.Is(cleanErr, syscall.ENOSPC) && v.store.Stats().MetadataBytes < metadata-worthAnotherRound
	return more, cmp.Or(cleanErr, flushErr, reclaimErr)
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
	firstErr := v.prepareToCollect(ctx)
	if err := v.store.Collect(ctx, progress); err != nil || firstErr == nil {
		return err
	}
	secondErr := v.prepareToCollect(ctx)
	if errors.Is(secondErr, errNoRoomToRepack) {
		v.warn("partly used blocks were not repacked", secondErr)
		secondErr = nil
	}
	if err := v.store.Collect(ctx, progress); err != nil {
		return err
	}
	return secondErr
}

var errNoRoomToRepack = errors.New("the disk is too full")

// prepareToCollect turns all that is unused into garbage of the store.
func (v *Volume) prepareToCollect(ctx context.Context) error {
	cleanErr := v.clean(ctx)
	flushErr := v.flushAll()
	repackErr := v.repack(ctx)
	if errors.Is(repackErr, syscall.ENOSPC) {
		return cmp.Or(cleanErr, flushErr, errNoRoomToRepack)
	}
	v.warn("partly used blocks were not repacked", repackErr)
	return cmp.Or(cleanErr, flushErr)
}
