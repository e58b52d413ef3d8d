// Package journal keeps every change to the index: a checkpoint of the whole
// index at some sequence number, and logs of the frames that follow it.
//
//	SEQ.checkpoint  the index after frame SEQ
//	SEQ.log         frames from SEQ on
//	head            a sequence number that is known to have been durable
package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const (
	logSuffix        = ".log"
	checkpointSuffix = ".checkpoint"
	headName         = "head"
	headSize         = 12

	logTargetSize = 4 << 20

	// A sync that changes no file size is about twice as fast, so a log that is
	// synced often is extended with zeros ahead of its frames.
	framesBeforePadding = 16
	padding             = 64 << 10

	// A log counts as at least this large, so that many short ones are folded too.
	minLogCost = 64 << 10
)

// Journal is the journal of one store. Append and Rotate need one caller at a
// time, and so do the methods that read or write a checkpoint.
type Journal struct {
	dir  disk.Dir
	seed disk.Seed

	active *log
	head   *os.File

	mu             sync.Mutex
	logs           []uint64 // the first sequence number of each
	logBytes       int64
	checkpoint     uint64
	checkpointSize int64 // 0 if there is no checkpoint
}

type log struct {
	file         *disk.File
	size, padded int64
	frames       int
}

func fileName(seq uint64, suffix string) string { return fmt.Sprintf("%016x%s", seq, suffix) }

func parseName(name, suffix string) (uint64, bool) {
	seq, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 16, 64)
	return seq, err == nil && name == fileName(seq, suffix)
}

// Open finds the journal's files and changes nothing.
func Open(dir disk.Dir, seed disk.Seed) (*Journal, error) {
	j := &Journal{dir: dir, seed: seed}
	return j, j.list()
}

func (j *Journal) list() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	names, err := j.dir.Names()
	if err != nil {
		return err
	}
	j.logs, j.logBytes, j.checkpoint, j.checkpointSize = nil, 0, 0, 0
	for _, name := range slices.Backward(names) {
		info, err := os.Stat(j.dir.Join(name))
		if err != nil {
			continue
		}
		if seq, ok := parseName(name, checkpointSuffix); ok && j.checkpointSize == 0 {
			j.checkpoint, j.checkpointSize = seq, max(info.Size(), 1)
		} else if seq, ok := parseName(name, logSuffix); ok && (j.checkpointSize == 0 || seq > j.checkpoint) {
			j.logs = append(j.logs, seq)
			j.logBytes += max(info.Size(), minLogCost)
		}
	}
	slices.Reverse(j.logs)
	return nil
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

// Append writes frame seq durably. After a failed write it may be called again
// with the same frame.
func (j *Journal) Append(seq uint64, entries []entry.Entry) error {
	if j.active == nil {
		if err := j.startLog(seq); err != nil {
			return err
		}
	}
	l := j.active
	buf := encodeFrame(j.seed, frame{seq: seq, entries: entries})
	if err := l.file.WriteAt(buf, l.size); err != nil {
		return err
	}
	end := l.size + int64(len(buf))
	if l.frames >= framesBeforePadding && end > l.padded && len(buf) < padding/16 {
		if err := l.file.WriteAt(make([]byte, padding), end); err == nil {
			l.padded = end + padding
		} else if !disk.IsFull(err) {
			return err
		}
	}
	if err := l.file.Sync(); err != nil {
		return err
	}
	if err := j.writeHead(seq); err != nil {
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
	// An existing log of this name holds no intact frame, or seq would be higher.
	file, err := j.dir.Create(fileName(seq, logSuffix))
	if err != nil {
		return err
	}
	if err := j.dir.Sync(); err != nil {
		return errors.Join(err, file.Close())
	}
	j.active = &log{file: file}
	j.mu.Lock()
	defer j.mu.Unlock()
	if !slices.Contains(j.logs, seq) {
		j.logs = append(j.logs, seq)
		j.logBytes += minLogCost
	}
	return nil
}

// writeHead needs no sync: whichever value reaches the disk was true when it
// was written, and stays true.
func (j *Journal) writeHead(seq uint64) error {
	if j.head == nil {
		head, err := os.OpenFile(j.dir.Join(headName), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		j.head = head
	}
	buf := binary.LittleEndian.AppendUint64(make([]byte, 0, headSize), seq)
	_, err := j.head.WriteAt(binary.LittleEndian.AppendUint32(buf, j.seed.Sum(buf)), 0)
	return err
}

// readHead returns 0, which claims nothing, if the file is missing or torn.
func (j *Journal) readHead() (uint64, error) {
	buf := make([]byte, headSize)
	file, err := j.dir.Open(headName)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	if n, _ := file.ReadAt(buf, 0); n < headSize || binary.LittleEndian.Uint32(buf[8:]) != j.seed.Sum(buf[:8]) {
		return 0, file.Close()
	}
	return binary.LittleEndian.Uint64(buf), file.Close()
}

// HasHead reports whether the journal knows how far it once went.
func (j *Journal) HasHead() bool {
	seq, err := j.readHead()
	return err == nil && seq > 0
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
		if err := errors.Join(file.Sync(), file.DropCache(), file.Close()); err != nil {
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
	j.active = nil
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
