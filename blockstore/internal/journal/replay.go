package journal

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// Replay receives what the journal holds, in order.
type Replay struct {
	// Apply gets each intact frame's entries, and the position that they complete:
	// zeros within a checkpoint. If it is nil, the frames are only checked.
	Apply func(at Position, entries []entry.Entry) error
	// Damage gets each loss. If it returns nil, the replay goes on past it.
	Damage func(error) error
	// Until is the last frame wanted. A replay beside a writer must stop at one
	// that is durable.
	Until uint64
}

// End is an Until that takes all there is.
const End = math.MaxUint64

// Stop is a Replay.Damage that ends the replay.
func Stop(damage error) error { return damage }

var errFarEnough = errors.New("far enough")

func (r Replay) apply(at Position, run []byte) error {
	if r.Apply == nil {
		return nil
	}
	entries, err := entry.Parse(run)
	if err != nil {
		return r.Damage(err)
	}
	return r.Apply(at, entries)
}

// ReadAll replays the checkpoint and the logs, and returns where they end.
func (j *Journal) ReadAll(r Replay) (last Position, err error) {
	j.reading.RLock()
	defer j.reading.RUnlock()
	seq, ok := j.Checkpoint()
	known := false
	if ok {
		last, known, err = j.readCheckpoint(seq, r)
	} else {
		err = r.Damage(disk.Damagef("the journal has no checkpoint"))
	}
	if err != nil {
		return last, err
	}
	head, err := j.readHead()
	if err == nil && known && head.Seq == seq && head != last && seq > 0 {
		err = r.Damage(errForeign("the journal's checkpoint"))
	}
	if err != nil {
		return last, err
	}
	return j.readLogs(&chain{Replay: r, last: last, known: known})
}

func errForeign(what string) error {
	return disk.Damagef("%s is from another copy of the store", what)
}

func (j *Journal) readCheckpoint(seq uint64, r Replay) (at Position, known bool, err error) {
	at.Seq = seq
	name := fileName(seq, checkpointSuffix)
	var last Position
	complete := false
	_, err = j.eachFrame(name, func(f frame) error {
		if known && f.Writer != last.Writer || f.Seq <= last.Seq {
			return r.Damage(disk.Damagef("journal/%s has a frame that does not belong there", name))
		} else if f.Seq != last.Seq+1 {
			if err := r.Damage(disk.Damagef("journal/%s lacks frame %d", name, last.Seq+1)); err != nil {
				return err
			}
		}
		last, at.Writer, known, complete = f.Position, f.follows, true, len(f.run) == 0
		return r.apply(Position{}, f.run)
	})
	if err == nil && !complete {
		err = r.Damage(disk.Damagef("journal/%s lacks its end", name))
	}
	return at, known, err
}

// ReadAfter replays the frames after applied, and returns where they end.
func (j *Journal) ReadAfter(applied Position, r Replay) (Position, error) {
	j.reading.RLock()
	defer j.reading.RUnlock()
	return j.readLogs(&chain{Replay: r, last: applied, known: true})
}

// chain takes each frame that follows the one before.
type chain struct {
	Replay
	last    Position
	known   bool         // last.Writer is, since no frame has been lost since
	head    Position     // zeros if there is none
	foreign []crypt.Salt // writers from another copy of the store
}

// reach notes that the frames up to seq have existed.
func (c *chain) reach(seq uint64) error {
	if seq = min(seq, c.Until); seq <= c.last.Seq {
		return nil
	}
	lost := disk.Damagef("the journal lacks entries %d to %d", c.last.Seq+1, seq)
	c.last.Seq, c.known = seq, false
	return c.Damage(lost)
}

func (c *chain) take(f frame) error {
	if err := c.reach(f.Seq - 1); err != nil || f.Seq > c.Until {
		return err
	}
	if slices.Contains(c.foreign, f.Writer) {
		c.last.Seq = f.Seq
		return nil
	}
	if c.known && f.follows != c.last.Writer || slices.Contains(c.foreign, f.follows) || f.Seq == c.head.Seq && f.Position != c.head {
		c.last.Seq, c.foreign = f.Seq, append(c.foreign, f.Writer)
		return c.Damage(errForeign("a part of the journal"))
	}
	c.last, c.known = f.Position, true
	return c.apply(f.Position, f.run)
}

func (j *Journal) readLogs(c *chain) (Position, error) {
	j.mu.Lock()
	logs := slices.Clone(j.logs)
	j.mu.Unlock()
	return j.readTheseLogs(c, logs)
}

// A frame is written only once the one before it is durable. So a bad frame is
// a torn tail, and no loss, unless a later frame or the head vouches for it.
func (j *Journal) readTheseLogs(c *chain, logs []uint64) (_ Position, err error) {
	if c.head, err = j.readHead(); err != nil {
		return c.last, err
	}
	checkpoint, _ := j.Checkpoint()
	durable := max(c.head.Seq, checkpoint)
	if c.Until != End {
		durable = c.Until
	}
	blind := false
	for i, first := range logs {
		// What a writer has added after another took the store over was never confirmed.
		end := uint64(End)
		if i+1 < len(logs) {
			end = logs[i+1] - 1
		}
		if c.last.Seq >= min(c.Until, end) {
			continue
		}
		durable = max(durable, first-1)
		blind, err = j.eachFrame(fileName(first, logSuffix), func(f frame) error {
			if f.Seq <= c.last.Seq || f.Seq > end {
				return nil
			}
			if err := c.take(f); err != nil || c.last.Seq < c.Until {
				return err
			}
			return errFarEnough
		})
		if err != nil && !errors.Is(err, errFarEnough) {
			return c.last, err
		}
	}
	if err = c.reach(durable); err == nil && blind && c.last.Seq < c.Until {
		err = c.Damage(disk.Damagef("the disk cannot read the end of the journal"))
	}
	return c.last, err
}

// eachFrame also reports whether the disk has failed to read what follows the last frame.
func (j *Journal) eachFrame(name string, visit func(frame) error) (blind bool, err error) {
	file, err := j.dir.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Size()
	reader := frameReader{framer: j.framer(name), readAt: file.ReadPastBadPages, size: size}
	for err == nil {
		var f frame
		if f, err = reader.next(); errors.Is(err, io.EOF) {
			return reader.blind, nil
		} else if err == nil {
			err = visit(f)
		}
	}
	return false, err
}

// Verify reads the journal up to frame until, and returns the first damage in it.
func (j *Journal) Verify(until uint64) error {
	_, err := j.ReadAll(Replay{Damage: Stop, Until: until})
	return err
}

// ErrParted says that an index and the journal are from different copies of the store.
var ErrParted = disk.Damagef("the index and the journal are from different copies of the store")

// Probe looks for the damage that shows without reading the checkpoint or the
// older logs, given an index that has the frames up to applied.
func (j *Journal) Probe(applied Position) error {
	checkpoint, ok := j.Checkpoint()
	if !ok {
		return disk.Damagef("the journal has no checkpoint")
	}
	if applied.Seq == checkpoint {
		_, err := j.eachFrame(fileName(checkpoint, checkpointSuffix), func(f frame) error {
			if f.follows != applied.Writer && checkpoint > 0 {
				return ErrParted
			}
			return errFarEnough
		})
		if errors.Is(err, errFarEnough) {
			return nil
		} else if err == nil {
			err = disk.Damagef("the journal's checkpoint is unreadable")
		}
		return err
	}
	if len(j.logs) == 0 || j.logs[0] != checkpoint+1 {
		return disk.Damagef("the journal lacks entry %d", checkpoint+1)
	}
	after, _ := slices.BinarySearch(j.logs, applied.Seq+1)
	last, err := j.readLogs(&chain{Replay: Replay{Damage: Stop, Until: applied.Seq}, last: Position{Seq: j.logs[after-1] - 1}})
	if err == nil && last != applied {
		return ErrParted
	}
	return err
}
