// Package journal keeps every change to the index: a checkpoint of the whole
// index at some sequence number, and logs of the frames that follow it.
//
//	SEQ.checkpoint  the index after frame SEQ
//	SEQ.log         frames from SEQ on
//	head            a sequence number that is known to have been durable
package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const (
	logSuffix        = ".log"
	checkpointSuffix = ".checkpoint"

	logTargetSize = 4 << 20

	// A sync that changes no file size is about twice as fast, so a log that is
	// synced often is extended with zeros ahead of its frames.
	framesBeforePadding    = 16
	minPadding, maxPadding = 64 << 10, 1 << 20

	// A log counts as at least this large, so that many short ones are folded too.
	minLogCost = 64 << 10
)

// Journal is the journal of one store. Append and Rotate need one caller at a
// time, and so does WriteCheckpoint.
type Journal struct {
	dir  disk.Dir
	seed disk.Seed
	keys *crypt.Keys

	writer  crypt.Salt // of this opening
	resumed Position   // where that began
	active  *log
	head    *disk.File

	reading sync.RWMutex // keeps the files of a replay from being deleted

	mu             sync.Mutex
	logs           []uint64 // the first sequence number of each
	logBytes       int64
	checkpoint     uint64
	checkpointSize int64  // 0 if there is no checkpoint
	holds          int    // keep obsolete files from being deleted
	lostLog        uint64 // the last frame of a log that has vanished, or 0
}

type log struct {
	file         *disk.File
	framer       *framer
	size, padded int64
	frames       int
}

func fileName(seq uint64, suffix string) string { return fmt.Sprintf("%016x%s", seq, suffix) }

func parseName(name, suffix string) (uint64, bool) {
	seq, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 16, 64)
	return seq, err == nil && name == fileName(seq, suffix)
}

// Open finds the journal's files and changes nothing.
func Open(dir disk.Dir, seed disk.Seed, keys *crypt.Keys) (*Journal, error) {
	j := &Journal{dir: dir, seed: seed, keys: keys, writer: crypt.NewSalt()}
	return j, j.list()
}

func (j *Journal) list() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	names, err := j.dir.Names()
	if err != nil {
		return err
	}
	var logs []uint64
	var checkpoint uint64
	var logBytes, checkpointSize int64
	// A log whose only frame a checkpoint has taken in sorts after that checkpoint.
	hasCheckpoint := func(seq uint64) bool {
		_, found := slices.BinarySearch(names, fileName(seq, checkpointSuffix))
		return found
	}
	for _, name := range slices.Backward(names) {
		size, exists, err := j.dir.Size(name)
		if err != nil {
			return err
		} else if !exists {
			continue
		}
		if seq, ok := parseName(name, checkpointSuffix); ok {
			checkpoint, checkpointSize = seq, max(size, 1)
			break // it replaces all that sorts before it
		} else if seq, ok := parseName(name, logSuffix); ok && !hasCheckpoint(seq) {
			logs, logBytes = append(logs, seq), logBytes+max(size, minLogCost)
		}
	}
	slices.Reverse(logs)
	j.logs, j.logBytes, j.checkpoint, j.checkpointSize = logs, logBytes, checkpoint, checkpointSize
	return nil
}

func (j *Journal) framer(name string) *framer {
	f := &framer{seed: j.seed, keys: j.keys, name: name}
	if strings.HasSuffix(name, checkpointSuffix) {
		// Its frames are numbered from 1, so they are valid under its own name only.
		f.seed = disk.Seed(j.seed.Sum([]byte(name)))
	}
	return f
}

// Resume readies the journal for the frames that follow last, where a replay has ended.
func (j *Journal) Resume(last Position) error {
	j.resumed = last
	head, err := j.readHead()
	if err == nil && head.Seq == last.Seq && head != last {
		err = j.writeHead(last)
	}
	// A log of the next frame holds none that is intact, or the replay would have gone on.
	if n := len(j.logs) - 1; err == nil && n >= 0 && j.logs[n] == last.Seq+1 {
		j.logs = j.logs[:n]
		return j.dir.Remove(fileName(last.Seq+1, logSuffix))
	}
	return err
}

// PositionOf returns the position of a frame that is no older than Resume, written or not.
func (j *Journal) PositionOf(seq uint64) Position {
	if seq == j.resumed.Seq {
		return j.resumed
	}
	return Position{Seq: seq, Writer: j.writer}
}

// Checkpoint returns the sequence number of the checkpoint, if there is one.
func (j *Journal) Checkpoint() (seq uint64, ok bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.checkpoint, j.checkpointSize > 0
}

// Sizes returns the bytes in the checkpoint, and about those in the logs after it.
func (j *Journal) Sizes() (checkpoint, logs int64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.checkpointSize, j.logBytes
}

// NeedsCheckpoint reports whether a log has been taken away while it was being written.
func (j *Journal) NeedsCheckpoint() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.lostLog > j.checkpoint
}

// Append writes frame seq durably, and vouches for it unless confirm then fails.
// After a failed write it may be called again with the same frame.
func (j *Journal) Append(seq uint64, entries []entry.Entry, confirm func() error) error {
	if j.active != nil && j.active.file.Gone() {
		j.mu.Lock()
		j.lostLog = seq - 1
		j.mu.Unlock()
		if err := j.Rotate(); err != nil {
			return err
		}
	}
	if j.active == nil {
		if err := j.startLog(seq); err != nil {
			return err
		}
	}
	l := j.active
	buf := l.framer.encode(j.PositionOf(seq), j.PositionOf(seq-1).Writer, entries)
	if err := l.file.WriteAt(buf, l.size); err != nil {
		return err
	}
	end := l.size + int64(len(buf))
	if padding := min(max(end, minPadding), maxPadding); l.frames >= framesBeforePadding && end > l.padded && int64(len(buf)) < padding/4 {
		if err := l.file.WriteAt(make([]byte, padding), end); err == nil {
			l.padded = end + padding
		} else if !disk.IsFull(err) {
			return err
		}
	}
	if err := l.file.Sync(); err != nil {
		return err
	}
	if err := confirm(); err != nil {
		// Whoever has the store now may build on this frame, so Rotate must not take it back.
		j.active = nil
		return errors.Join(err, l.file.Close())
	}
	if err := j.writeHead(j.PositionOf(seq)); err != nil {
		return err
	}
	l.size = end
	l.frames++
	j.mu.Lock()
	j.logBytes += int64(len(buf))
	j.mu.Unlock()
	if l.size >= logTargetSize {
		return j.Rotate()
	}
	return nil
}

func (j *Journal) startLog(seq uint64) error {
	if err := j.dir.Make(); err != nil {
		return err
	}
	name := fileName(seq, logSuffix)
	file, err := j.dir.CreateNew(name)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("another process is writing to the store: %w", err)
	} else if err != nil {
		return err
	}
	if err := j.dir.Sync(); err != nil {
		return errors.Join(err, file.Close())
	}
	j.active = &log{file: file, framer: j.framer(name)}
	j.mu.Lock()
	defer j.mu.Unlock()
	if !slices.Contains(j.logs, seq) {
		j.logs = append(j.logs, seq)
		j.logBytes += minLogCost
	}
	return nil
}

// SyncTail makes the newest files durable, and the newest log read as it is on
// the disk. A process that was killed, or whose sync failed, can leave a frame
// there that is in memory only.
func (j *Journal) SyncTail() error {
	if len(j.logs) > 0 {
		file, err := j.dir.Open(fileName(j.logs[len(j.logs)-1], logSuffix))
		if err != nil {
			return err
		}
		if err = file.Sync(); err == nil {
			err = file.DropCache()
		}
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	if err := j.dir.Sync(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Rotate seals the log; the next frame starts another.
func (j *Journal) Rotate() error {
	if j.active == nil {
		return nil
	}
	file := j.active.file
	empty := j.active.frames == 0
	if j.active.padded > j.active.size+minPadding {
		_ = file.Truncate(j.active.size) // if the zeros stay, they only take room
	}
	if j.active = nil; empty {
		// The next frame needs its name.
		return errors.Join(file.Close(), j.dir.Remove(filepath.Base(file.Name())))
	}
	return file.Close()
}

// Close closes the journal's files.
func (j *Journal) Close() error {
	err := j.Rotate()
	if j.head != nil {
		err = errors.Join(err, j.head.Close())
	}
	return err
}
