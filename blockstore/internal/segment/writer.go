package segment

import (
	"errors"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Writer appends to the newest segment. It needs one caller at a time.
type Writer struct {
	dir      disk.Dir
	end      Place
	file     *disk.File // nil until end.Segment has been created
	unsynced Unsynced
}

// NewWriter returns a writer whose first segment will be next.
func NewWriter(dir disk.Dir, next ID) *Writer {
	return &Writer{dir: dir, end: Place{Segment: next}}
}

// End returns where the next Append will write.
func (w *Writer) End() Place { return w.end }

// Append writes records at End. If it fails, End stays.
func (w *Writer) Append(records []byte) error {
	if w.file == nil {
		if err := w.dir.Make(); err != nil {
			return err
		}
		file, err := w.dir.Create(w.end.Segment.String())
		if err != nil {
			return err
		}
		w.file = file
		w.unsynced.created = true
	}
	if err := w.file.WriteAt(records, int64(w.end.Offset)); err != nil {
		return err
	}
	w.unsynced.active = w.file
	w.unsynced.bytes += len(records)
	w.end.Offset += uint32(len(records))
	if w.end.Offset >= TargetSize {
		w.Seal()
	}
	return nil
}

// Seal ends the newest segment.
func (w *Writer) Seal() {
	if w.file != nil {
		w.unsynced.sealed = append(w.unsynced.sealed, w.file)
		w.unsynced.active, w.file = nil, nil
		w.end = Place{Segment: w.end.Segment + 1}
	}
}

// Backlog returns the number of bytes that await TakeUnsynced.
func (w *Writer) Backlog() int { return w.unsynced.bytes }

// TakeUnsynced hands over what was written since the last call, so that it can
// be synced while writing goes on.
func (w *Writer) TakeUnsynced() Unsynced {
	taken := w.unsynced
	taken.dir = w.dir
	w.unsynced = Unsynced{}
	return taken
}

// Unsynced is a set of writes that are not durable yet.
type Unsynced struct {
	dir     disk.Dir
	sealed  []*disk.File
	active  *disk.File
	created bool
	bytes   int
}

// Sync makes the writes durable and closes the sealed segments.
func (u Unsynced) Sync() error {
	var err error
	for _, file := range u.sealed {
		err = errors.Join(err, file.Sync(), file.Close())
	}
	if u.active != nil {
		err = errors.Join(err, u.active.Sync())
	}
	if u.created {
		err = errors.Join(err, u.dir.Sync())
	}
	return err
}
