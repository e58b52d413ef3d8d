package journal

import (
	"iter"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const checkpointFrameSize = 256 << 10

// checkpointSeed makes a checkpoint's frames valid under its own name only.
func (j *Journal) checkpointSeed(seq uint64) disk.Seed {
	return disk.Seed(j.seed.Sum([]byte(fileName(seq, checkpointSuffix))))
}

// WriteCheckpoint records all, the whole index after frame seq in key order, and
// deletes the files that it makes needless. No log may hold frames on both
// sides of seq.
//
// A checkpoint's frames are numbered from 1, and an empty one ends it.
func (j *Journal) WriteCheckpoint(seq uint64, all iter.Seq2[entry.Entry, error]) error {
	if err := j.dir.Make(); err != nil {
		return err
	}
	err := j.dir.Replace(fileName(seq, checkpointSuffix), func(file *disk.File) error {
		var offset int64
		next, size := frame{seq: 1}, 0
		emit := func() error {
			buf := encodeFrame(j.checkpointSeed(seq), next)
			err := file.WriteAt(buf, offset)
			offset += int64(len(buf))
			next, size = frame{seq: next.seq + 1, entries: next.entries[:0]}, 0
			return err
		}
		for e, err := range all {
			if err == nil && size >= checkpointFrameSize {
				err = emit()
			}
			if err != nil {
				return err
			}
			next.entries = append(next.entries, e)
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
	if err := j.list(); err != nil {
		return err
	}
	return j.RemoveObsolete()
}

// RemoveObsolete deletes the files that the checkpoint replaces, and unfinished ones.
func (j *Journal) RemoveObsolete() error {
	newest, ok := j.Checkpoint()
	names, err := j.dir.Names()
	if err != nil || !ok {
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
