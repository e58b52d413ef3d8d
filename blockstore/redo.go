package blockstore

// A run of small syncs would flush the disk twice for each: the segment, then
// the journal. So their records go into the journal's frame as well, and the
// segment is synced later, at the latest before the index passes that frame.
// Recovery writes them to the segment again.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	// Syncs count as a run from the first so many that each follow the last this closely.
	syncsBeforeRun, runGap = 4, 100 * time.Millisecond
	// The journal is folded when it goes quiet with this much in it, or more than its checkpoint.
	redoThreshold = 64 << 10

	redoKeySize = 13
)

// syncRun notices a caller who syncs often.
type syncRun struct {
	length int
	last   time.Time
}

func (r *syncRun) join() (inRun bool) {
	if r.length++; time.Since(r.last) > runGap {
		r.length = 0
	}
	return r.length >= syncsBeforeRun
}

func redoEntry(w segment.Write) entry.Entry {
	key := binary.BigEndian.AppendUint32([]byte(numberedKey(redoSpace, uint64(w.Segment))), w.Offset)
	return entry.Entry{Key: string(key), Value: slices.Concat(w.Salt[:], w.Records)}
}

// redo is the writes that a replay has met. Only those to the newest segment can be missing from the disk.
type redo struct{ writes []segment.Write }

// sift takes the writes out of a frame's changes. A nil redo drops them.
func (r *redo) sift(changes []entry.Entry) []entry.Entry {
	return slices.DeleteFunc(changes, func(e entry.Entry) bool {
		const saltSize = len(crypt.Salt{})
		if e.Key[0] != redoSpace {
			return false
		} else if r == nil || len(e.Key) != redoKeySize || len(e.Value) < saltSize {
			return true
		}
		place := segment.Place{Segment: segment.ID(keyNumber(e.Key)), Offset: binary.BigEndian.Uint32([]byte(e.Key[9:]))}
		if len(r.writes) > 0 && r.writes[0].Segment != place.Segment {
			r.writes = nil
		}
		r.writes = append(r.writes, segment.Write{Place: place, Salt: crypt.Salt(e.Value), Records: e.Value[saltSize:]})
		return true
	})
}

// patch makes the writes to a segment's image, and reports whether there are any.
func (r *redo) patch(in *inspection) bool {
	if len(r.writes) == 0 || r.writes[0].Segment != in.id || r.writes[0].Salt != in.salt || in.missing {
		return false
	}
	for _, w := range r.writes {
		copy(in.image[min(int(w.Offset), len(in.image)):], w.Records)
	}
	return true
}

// checkRedoTarget refuses to go on without a segment whose end the journal alone
// may have. That end would be lost even if the file came back.
func (r *recovery) checkRedoTarget() error {
	if len(r.redo.writes) == 0 || r.readOnly || r.repair {
		return nil
	}
	id := r.redo.writes[0].Segment
	info, err := r.segmentInfo(id)
	if err != nil || info.live == 0 {
		return err
	}
	view := r.index.View()
	settings, err := readSettings(&view)
	if view.Release(); err != nil {
		return err
	}
	if location, err := bucket.Parse(settings.Remote); err == nil && settings.Partial {
		if m, err := r.readMemory(location); m == nil || id < m.Watermark {
			return err // it may have left for the remote
		}
	}
	if _, exists, err := r.segmentDir().Size(id.String()); err != nil || exists {
		return err
	}
	return fmt.Errorf("%w: segments/%v was being written at a crash and is missing; put it back if you can", ErrNeedsRepair, id)
}

// finishRedo makes the writes durable. A read-only store keeps them, and patches what it reads.
func (s *Store) finishRedo() error {
	writes := s.redo.writes
	if len(writes) == 0 || s.readOnly {
		return nil
	}
	s.redo.writes = nil
	name := writes[0].Segment.String()
	header, err := s.segmentDir().ReadFile(name, segment.FileHeaderSize)
	if salt := s.secrets.SaltIn(header); errors.Is(err, fs.ErrNotExist) || !salt.IsZero() && salt != writes[0].Salt {
		return nil // it has been compacted, or is not ours
	}
	file, err := s.segmentDir().Edit(name)
	if err != nil {
		return err
	}
	// Even where they read right: after a sync that failed, that may be the cache alone.
	for i := 0; i < len(writes) && err == nil; i++ {
		w := writes[i]
		err = s.space.retryWithReserve(0, func() error { return file.WriteAt(w.Records, int64(w.Offset)) })
		if found := make([]byte, len(w.Records)); disk.IsFull(err) {
			if _, readErr := file.ReadAt(found, int64(w.Offset)); readErr == nil && bytes.Equal(found, w.Records) {
				err = nil
			}
		}
	}
	return file.Finish(err)
}

// foldRedo takes the second copies of records out of the journal, if they are much of it.
func (s *Store) foldRedo() error {
	s.syncMu.Lock()
	size := s.redoBytes
	s.syncMu.Unlock()
	if checkpoint, _ := s.journal.Sizes(); size < max(checkpoint, redoThreshold) {
		return nil
	}
	return s.checkpoint()
}
