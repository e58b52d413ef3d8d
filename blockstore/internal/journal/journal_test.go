package journal

import (
	"errors"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

func confirm() error { return nil }

func nothing(func(entry.Entry, error) bool) {}

// Such a log has the checkpoint's number, and sorts after it.
func TestACheckpointReplacesALogOfOneFrame(t *testing.T) {
	j, err := Open(disk.Dir{Path: t.TempDir()}, 1, nil)
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(j.Append(1, sample, confirm), j.Rotate(), j.WriteCheckpoint(j.PositionOf(1), nothing), j.Append(2, sample, confirm))
	held, holdErr := j.Hold(2)
	if err := errors.Join(err, holdErr); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(j.Probe(j.PositionOf(2)), held.VerifyLogs(held.Logs), held.Release(), j.Close()); err != nil {
		t.Errorf("a sound journal with the logs %v: %v", held.Logs, err)
	}
}

func TestAWriterThatIsTakenOverLeavesItsLastFrame(t *testing.T) {
	// The log has nothing else, or has been padded.
	for _, last := range []uint64{1, 50} {
		dir := disk.Dir{Path: t.TempDir()}
		first, err := Open(dir, 1, nil)
		err = errors.Join(err, first.WriteCheckpoint(Position{}, nothing))
		for seq := uint64(1); seq < last; seq++ {
			err = errors.Join(err, first.Append(seq, sample, confirm))
		}
		if takenOver := errors.New("taken over"); err != nil || !errors.Is(first.Append(last, sample, func() error { return takenOver }), takenOver) {
			t.Fatalf("a frame was confirmed, or failed too early: %v", err)
		}
		second, err := Open(dir, 1, nil)
		end, readErr := second.ReadAll(Replay{Damage: Stop, Until: End})
		err = errors.Join(err, readErr, second.Resume(end), second.Append(end.Seq+1, sample, confirm), first.Close())
		if err := errors.Join(err, second.Verify(End), second.Close()); err != nil {
			t.Errorf("after frame %d: %v", last, err)
		}
	}
}
