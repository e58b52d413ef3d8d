package journal

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// Replay receives what the journal holds, in order.
type Replay struct {
	// Apply gets each intact frame's entries, and the sequence number that they
	// complete: 0 within a checkpoint.
	Apply func(seq uint64, entries []entry.Entry) error
	// Damage gets each loss. If it returns nil, the replay goes on past it.
	Damage func(error) error
	// Until is the last frame wanted. A replay beside a writer must stop at one
	// that is durable.
	Until uint64
}

// End is an Until that takes all there is.
const End = math.MaxUint64

var errFarEnough = errors.New("far enough")

// ReadAll replays the checkpoint and the logs, and returns the last sequence number.
func (j *Journal) ReadAll(r Replay) (uint64, error) {
	seq, ok := j.Checkpoint()
	var err error
	if ok {
		err = j.readCheckpoint(seq, r)
	} else {
		err = r.Damage(disk.Damagef("the journal has no checkpoint"))
	}
	if err != nil {
		return 0, err
	}
	return j.ReadAfter(seq, r)
}

func (j *Journal) readCheckpoint(seq uint64, r Replay) error {
	name := fileName(seq, checkpointSuffix)
	var last uint64
	complete := false
	err := j.eachFrame(name, j.checkpointSeed(seq), func(f frame) error {
		if f.seq != last+1 {
			if err := r.Damage(disk.Damagef("journal/%s lacks frame %d", name, last+1)); err != nil {
				return err
			}
		}
		last, complete = f.seq, len(f.entries) == 0
		return r.Apply(0, f.entries)
	})
	if err == nil && !complete {
		return r.Damage(disk.Damagef("journal/%s lacks its end", name))
	}
	return err
}

// ReadAfter replays the frames after applied, and returns the last sequence number.
//
// A frame is written only once the one before it is durable. So a bad frame is
// a torn tail, and no loss, unless a later frame or the head vouches for it.
func (j *Journal) ReadAfter(applied uint64, r Replay) (uint64, error) {
	durable, err := j.readHead()
	if err != nil {
		return 0, err
	}
	j.mu.Lock()
	logs := slices.Clone(j.logs)
	durable = max(durable, j.checkpoint)
	j.mu.Unlock()
	if r.Until != End {
		durable = r.Until
	}

	reach := func(seq uint64) error {
		if seq = min(seq, r.Until); seq <= applied {
			return nil
		}
		lost := disk.Damagef("the journal lacks entries %d to %d", applied+1, seq)
		applied = seq
		return r.Damage(lost)
	}
	for i, first := range logs {
		if applied >= r.Until || i+1 < len(logs) && logs[i+1] <= applied+1 {
			continue
		}
		durable = max(durable, first-1)
		err := j.eachFrame(fileName(first, logSuffix), j.seed, func(f frame) error {
			if f.seq <= applied {
				return nil
			}
			if err := reach(f.seq - 1); err != nil {
				return err
			}
			applied = f.seq
			if err := r.Apply(f.seq, f.entries); err != nil || applied < r.Until {
				return err
			}
			return errFarEnough
		})
		if err != nil && !errors.Is(err, errFarEnough) {
			return 0, err
		}
	}
	err = reach(durable)
	return applied, err
}

func (j *Journal) eachFrame(name string, seed disk.Seed, visit func(frame) error) (err error) {
	file, err := j.dir.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Size()
	if err != nil {
		return err
	}
	reader := frameReader{file: pastBadSectors{file}, size: size, seed: seed}
	for {
		f, err := reader.next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := visit(f); err != nil {
			return err
		}
	}
}

// Verify reads the journal up to frame until, and returns the first damage in it.
func (j *Journal) Verify(until uint64) error {
	_, err := j.ReadAll(Replay{Apply: ignore, Damage: Stop, Until: until})
	return err
}

// Stop is a Replay.Damage that ends the replay.
func Stop(damage error) error { return damage }

// Probe looks for the damage that shows without reading the checkpoint or the
// older logs, given an index that has the frames up to applied.
func (j *Journal) Probe(applied uint64) error {
	checkpoint, ok := j.Checkpoint()
	switch {
	case !ok:
		return disk.Damagef("the journal has no checkpoint")
	case applied == checkpoint:
		return nil
	case len(j.logs) == 0 || j.logs[0] != checkpoint+1:
		return disk.Damagef("the journal lacks entry %d", checkpoint+1)
	}
	newest := j.logs[len(j.logs)-1]
	if newest > applied {
		return nil
	}
	_, err := j.ReadAfter(newest-1, Replay{Apply: ignore, Damage: Stop, Until: applied})
	return err
}

func ignore(uint64, []entry.Entry) error { return nil }
