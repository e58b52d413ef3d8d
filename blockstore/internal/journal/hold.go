package journal

import (
	"errors"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// LogName returns the name of the log that starts with a frame.
func LogName(first uint64) string { return fileName(first, logSuffix) }

// CheckpointName returns the name of the checkpoint after a frame.
func CheckpointName(seq uint64) string { return fileName(seq, checkpointSuffix) }

// Held is the journal's files up to a position. They stay as they are until Release.
type Held struct {
	Checkpoint uint64
	Salt       crypt.Salt // the checkpoint's own, once Identify has run; zeros in format 1
	Logs       []uint64   // the first frame of each
	Last       Position

	journal *Journal
}

// Hold ends the log at frame last, which must be the newest. It counts as a call of Rotate.
func (j *Journal) Hold(last uint64) (*Held, error) {
	if err := j.Rotate(); err != nil {
		return nil, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.holds++
	logs := slices.DeleteFunc(slices.Clone(j.logs), func(first uint64) bool { return first > last })
	return &Held{Checkpoint: j.checkpoint, Logs: logs, Last: j.PositionOf(last), journal: j}, nil
}

// Release counts as a call of WriteCheckpoint.
func (h *Held) Release() error {
	j := h.journal
	j.mu.Lock()
	j.holds--
	j.mu.Unlock()
	j.reading.Lock()
	defer j.reading.Unlock()
	return j.RemoveObsolete()
}

// Identify reads the checkpoint's salt.
func (h *Held) Identify() error {
	_, err := h.journal.eachFrame(CheckpointName(h.Checkpoint), func(f frame) error {
		h.Salt = f.Writer
		return errFarEnough
	})
	if errors.Is(err, errFarEnough) {
		return nil
	}
	return err
}

// VerifyCheckpoint reads all of the checkpoint.
func (h *Held) VerifyCheckpoint() error {
	_, _, err := h.journal.readCheckpoint(h.Checkpoint, Replay{Damage: Stop})
	return err
}

// VerifyLogs checks that some last logs have every frame, up to the position.
func (h *Held) VerifyLogs(logs []uint64) error {
	if len(h.Logs) > 0 && h.Logs[0] != h.Checkpoint+1 || len(h.Logs) == 0 && h.Last.Seq != h.Checkpoint {
		return disk.Damagef("the journal lacks entry %d", h.Checkpoint+1)
	} else if len(logs) == 0 {
		return nil
	}
	c := &chain{Replay: Replay{Damage: Stop, Until: h.Last.Seq}, last: Position{Seq: logs[0] - 1}}
	last, err := h.journal.readTheseLogs(c, logs)
	if err == nil && last != h.Last {
		return errForeign("a part of the journal")
	}
	return err
}

// OpenCheckpoint opens the checkpoint's file.
func (h *Held) OpenCheckpoint() (*disk.File, error) {
	return h.journal.dir.Open(CheckpointName(h.Checkpoint))
}

// ReadLog returns a log up to the end of its last intact frame.
func (h *Held) ReadLog(first uint64) ([]byte, error) {
	size, _, err := h.journal.dir.Size(LogName(first))
	if err != nil {
		return nil, err
	}
	log, err := h.journal.dir.ReadFile(LogName(first), int(size))
	reader := frameReader{framer: h.journal.framer(LogName(first)), size: int64(len(log))}
	reader.readAt = func(p []byte, offset int64) (int, int, error) { return copy(p, log[offset:]), 0, nil }
	var end int64
	for _, nextErr := reader.next(); nextErr == nil; _, nextErr = reader.next() {
		end = reader.offset
	}
	return log[:end], err
}
