package volume

// A volume whose data can leave the disk for a remote does not fill up: its
// writers wait for the upload. Its readers wait for what only the remote has.

// Until returns the same volume for one caller, whose waits for the remote end
// once givenUp is true. A write then finds no room, and a read fails with context.Canceled.
func (v *Volume) Until(givenUp func() bool) *Volume {
	return &Volume{shared: v.shared, givenUp: givenUp}
}

// AtOnce is for a caller that does not wait at all.
func AtOnce() bool { return true }

// StopWaiting ends all waits for an upload, now and from now on.
func (v *Volume) StopWaiting() { v.impatient.Store(true) }

func (v *Volume) stopsWaiting() bool { return v.impatient.Load() || v.givenUp != nil && v.givenUp() }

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
func (v *Volume) AwaitUpload() error {
	return v.store.AwaitRoom(func() bool { return !v.Crowded() }, v.stopsWaiting)
}
