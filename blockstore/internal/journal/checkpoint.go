package journal

import (
	"iter"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const checkpointFrameSize = 256 << 10

// WriteCheckpoint records all, the whole index at a position in key order, and
// deletes the files that it makes needless. No log may hold frames on both
// sides of that position.
//
// A checkpoint's frames are numbered from 1, and an empty one ends it. They have
// a salt of their own, and all follow the position's writer.
func (j *Journal) WriteCheckpoint(at Position, all iter.Seq2[entry.Entry, error]) error {
	if err := j.dir.Make(); err != nil {
		return err
	}
	name := fileName(at.Seq, checkpointSuffix)
	err := j.dir.Replace(name, func(file *disk.File) error {
		var offset int64
		var entries []entry.Entry
		framer, next, size := j.framer(name), Position{Seq: 1, Writer: crypt.NewSalt()}, 0
		emit := func() error {
			buf := framer.encode(next, at.Writer, entries)
			err := file.WriteAt(buf, offset)
			offset += int64(len(buf))
			next.Seq, entries, size = next.Seq+1, entries[:0], 0
			return err
		}
		for e, err := range all {
			if err == nil && size >= checkpointFrameSize {
				err = emit()
			}
			if err != nil {
				return err
			}
			entries = append(entries, e)
			size += e.Size()
		}
		if size > 0 {
			if err := emit(); err != nil {
				return err
			}
		}
		return emit()
	})
	if err != nil {
		return err
	}
	j.reading.Lock()
	defer j.reading.Unlock()
	if err := j.list(); err != nil {
		return err
	}
	return j.RemoveObsolete()
}

// CheckpointSize returns about what WriteCheckpoint would write.
func CheckpointSize(all iter.Seq2[entry.Entry, error]) (size int64, err error) {
	const entriesAtOnce = 256
	var entries []entry.Entry
	for e, err := range all {
		if err != nil {
			return 0, err
		}
		if entries = append(entries, e); len(entries) == entriesAtOnce {
			size, entries = size+int64(len(entry.Append(nil, entries))), entries[:0]
		}
	}
	return size + int64(len(entry.Append(nil, entries))), nil
}

// RemoveObsolete deletes the files that the checkpoint replaces, and unfinished ones.
func (j *Journal) RemoveObsolete() error {
	newest, ok := j.Checkpoint()
	names, err := j.dir.Names()
	j.mu.Lock()
	held := j.holds > 0
	j.mu.Unlock()
	if err != nil || !ok || held {
		return err
	}
	for _, name := range names {
		logSeq, isLog := parseName(name, logSuffix)
		seq, isCheckpoint := parseName(name, checkpointSuffix)
		if isLog && logSeq <= newest || isCheckpoint && seq < newest || strings.HasSuffix(name, disk.TempSuffix) {
			if err := j.dir.Remove(name); err != nil {
				return err
			}
		}
	}
	return nil
}
