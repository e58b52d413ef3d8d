package admin

// A restore can take long, and is often needed in a hurry. So it answers the
// calls that only read, as a daemon would. All other callers wait for it.

import (
	"context"
	"log/slog"
)

func onlyReads(operation string) bool {
	switch operation {
	case exportOperation.name, denseExportOperation.name, listOperation.name, catOperation.name,
		listSnapshotsOperation.name, diffOperation.name, readSnapshotCall:
		return true
	}
	return false
}

// admitReaders serves them until the job closes.
func (j *job) admitReaders() {
	d := &daemon{store: j.storePath, log: slog.New(slog.DiscardHandler), visit: j.visit, volume: j.volume}
	if err := d.listen(); err != nil {
		j.skipped(j.storePath, "other commands cannot read it meanwhile: "+err.Error())
	}
	d.acceptCalls(restoring)
	j.readers = d
}

// closeAfterReaders lets those finish who have begun, unless ctx ends.
func (d *daemon) closeAfterReaders(ctx context.Context) error {
	d.mu.Lock()
	d.draining.Store(true)
	d.mu.Unlock()
	defer context.AfterFunc(ctx, d.stopJobs)()
	d.jobs.Wait()
	return d.close(nil)
}
