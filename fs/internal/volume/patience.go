package volume

import "sync"

// A volume whose data can leave the disk for a remote does not fill up: its
// writers wait for the upload. This is what ends such a wait early.
type impatience struct {
	mu      sync.Mutex
	reasons map[*func() bool]bool
}

// GiveUpWhen has all that wait for the remote fail while reason is true, until it is withdrawn.
func (v *Volume) GiveUpWhen(reason func() bool) (withdraw func()) {
	im := &v.impatience
	im.mu.Lock()
	defer im.mu.Unlock()
	if im.reasons == nil {
		im.reasons = map[*func() bool]bool{}
	}
	im.reasons[&reason] = true
	return func() {
		im.mu.Lock()
		defer im.mu.Unlock()
		delete(im.reasons, &reason)
	}
}

func (im *impatience) givenUp() bool {
	im.mu.Lock()
	defer im.mu.Unlock()
	for reason := range im.reasons {
		if (*reason)() {
			return true
		}
	}
	return false
}

const (
	// A cache in front of the volume may hold this much that it has promised to store.
	cachedWrites = 64 << 20
	worthAPush   = 16 << 20
)

// Crowded reports whether new writes should wait for the upload, so that those
// which are cached already need not.
func (v *Volume) Crowded() bool {
	return v.store.Settings().KeepLocal > 0 && v.available() < cachedWrites && v.store.RemoteStatus().BehindBytes > worthAPush
}

// AwaitUpload returns when the volume is not crowded, or waiting is of no use or given up.
func (v *Volume) AwaitUpload(givenUp func() bool) error {
	return v.store.AwaitRoom(func() bool { return !v.Crowded() }, func() bool { return givenUp() || v.impatience.givenUp() })
}
