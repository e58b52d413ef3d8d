package journal

import (
	"errors"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// Such a log has the checkpoint's number, and sorts after it.
func TestACheckpointReplacesALogOfOneFrame(t *testing.T) {
	j, err := Open(disk.Dir{Path: t.TempDir()}, 1, nil)
	if err != nil {
		t.Fatal(err)
	}
	confirm, nothing := func() error { return nil }, func(func(entry.Entry, error) bool) {}
	err = errors.Join(j.Append(1, sample, confirm), j.Rotate(), j.WriteCheckpoint(j.PositionOf(1), nothing), j.Append(2, sample, confirm))
	held, holdErr := j.Hold(2)
	if err := errors.Join(err, holdErr); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(j.Probe(j.PositionOf(2)), held.VerifyLogs(held.Logs), held.Release(), j.Close()); err != nil {
		t.Errorf("a sound journal with the logs %v: %v", held.Logs, err)
	}
}
