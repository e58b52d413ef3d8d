package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Writer appends to the newest segment. It needs one caller at a time.
type Writer struct {
	dir       disk.Dir
	secrets   Secrets
	end       Place
	file      *disk.File // nil until end.Segment has been created
	guard     Guard
	confirmed time.Time // when file was last seen under its name
	unsynced  Unsynced
	recent    []byte // all that is unsynced, while that is little
	owed      bool   // file has bytes that only the journal has made durable
}

// NewWriter returns a writer whose first segment will be next.
func NewWriter(dir disk.Dir, secrets Secrets, next ID) *Writer {
	return &Writer{dir: dir, secrets: secrets, end: Place{Segment: next}}
}

// Unsealed returns the lowest segment that may still grow.
func (w *Writer) Unsealed() ID { return w.end.Segment }

// Ready returns where the next Append will write, and the guard for its records.
func (w *Writer) Ready() (Place, Guard, error) {
	if w.file != nil && time.Since(w.confirmed) > trust {
		if w.confirmed = time.Now(); w.file.Gone() {
			w.Seal()
		}
	}
	if w.file == nil {
		if err := w.create(); err != nil {
			return Place{}, Guard{}, err
		}
	}
	if w.end.Offset == 0 {
		if err := w.Append(w.secrets.Header(w.guard.Salt)); err != nil {
			return Place{}, Guard{}, err
		}
	}
	return w.end, w.guard, nil
}

func (w *Writer) create() error {
	if err := w.dir.Make(); err != nil {
		return err
	}
	// A file that someone else has put here is not ours to overwrite.
	file, err := w.dir.CreateNew(w.end.Segment.String())
	for errors.Is(err, fs.ErrExist) {
		w.end.Segment++
		file, err = w.dir.CreateNew(w.end.Segment.String())
	}
	if err != nil {
		return err
	}
	w.file, w.guard, w.confirmed = file, w.secrets.Guard(crypt.NewSalt()), time.Now()
	w.unsynced.created = true
	return nil
}

// Append writes records where Ready said. If it fails, that place stays.
func (w *Writer) Append(records []byte) error {
	if err := w.file.WriteAt(records, int64(w.end.Offset)); err != nil {
		return err
	}
	w.unsynced.active = w.file
	if w.unsynced.bytes += len(records); w.unsynced.bytes <= maxDeferred {
		w.recent = append(w.recent, records...)
	}
	w.end.Offset += uint32(len(records))
	if w.end.Offset >= TargetSize {
		w.Seal()
	}
	return nil
}

// Seal ends the newest segment.
func (w *Writer) Seal() {
	if w.file != nil {
		w.unsynced.sealed = append(w.unsynced.sealed, sealedFile{w.file, w.unsynced.active != nil || w.owed})
		w.unsynced.active, w.file, w.owed = nil, nil, false
		w.end = Place{Segment: w.end.Segment + 1}
	}
}

// Backlog returns the number of bytes that await TakeUnsynced.
func (w *Writer) Backlog() int { return w.unsynced.bytes }

// maxDeferred is the most that is better written twice than flushed on its own.
const maxDeferred = 96 << 10

// Write is records and their place.
type Write struct {
	Place
	Salt    crypt.Salt
	Records []byte
}

// TakeUnsynced hands over what was written since the last call, so that it can
// be synced while writing goes on. If it may defer a little, it returns that for
// the caller to make durable, until the next Append; the segment is synced by a later call.
func (w *Writer) TakeUnsynced(mayDefer bool) (_ Unsynced, deferred Write) {
	taken := w.unsynced
	taken.dir = w.dir
	if mayDefer && !taken.created && len(taken.sealed) == 0 && taken.bytes <= maxDeferred {
		if taken.active != nil {
			deferred = Write{Place{w.end.Segment, w.end.Offset - uint32(len(w.recent))}, w.guard.Salt, w.recent}
			w.owed, taken.deferred = true, true
		}
	} else if w.owed {
		w.owed, taken.active = false, w.file
	}
	w.unsynced, w.recent = Unsynced{}, w.recent[:0]
	return taken, deferred
}

// Unsynced is a set of writes that are not durable yet.
type Unsynced struct {
	dir      disk.Dir
	sealed   []sealedFile
	active   *disk.File
	created  bool
	deferred bool // active need not be synced
	bytes    int
}

type sealedFile struct {
	*disk.File
	written bool // since the last sync
}

// Empty reports whether no segment is to be synced or closed.
func (u Unsynced) Empty() bool { return (u.active == nil || u.deferred) && len(u.sealed) == 0 }

// Sync makes the writes durable and closes the sealed segments.
func (u Unsynced) Sync() error {
	var err error
	for _, file := range u.sealed {
		if file.written {
			err = errors.Join(err, syncInPlace(file.File))
		}
		err = errors.Join(err, file.Close())
	}
	if u.deferred {
		err = errors.Join(err, checkInPlace(u.active))
	} else if u.active != nil {
		err = errors.Join(err, syncInPlace(u.active))
	}
	if u.created {
		err = errors.Join(err, u.dir.Sync())
	}
	return err
}

func syncInPlace(file *disk.File) error {
	if err := file.Sync(); err != nil {
		return err
	}
	return checkInPlace(file)
}

func checkInPlace(file *disk.File) error {
	if !file.Gone() {
		return nil
	}
	return fmt.Errorf("%w: %s was deleted or moved while it was being written", disk.ErrSyncFailed, file.Name())
}
