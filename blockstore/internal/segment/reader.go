package segment

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Reader reads segments, and is safe for concurrent use.
type Reader struct {
	dir      disk.Dir
	secrets  Secrets
	saltOf   func(ID) (crypt.Salt, error)
	maxFiles int

	mu    sync.Mutex
	files map[ID]*openSegment
}

type openSegment struct {
	*disk.File
	guard     Guard
	confirmed atomic.Int64 // when it was last seen under its name
	used      atomic.Int64
}

// NewReader returns a reader of the segments in dir. It asks saltOf, and not a
// segment's own header, so that a file from a copy of the store does not pass.
func NewReader(dir disk.Dir, secrets Secrets, saltOf func(ID) (crypt.Salt, error)) *Reader {
	return &Reader{dir: dir, secrets: secrets, saltOf: saltOf, maxFiles: shareOfFiles(), files: map[ID]*openSegment{}}
}

// shareOfFiles leaves most of the process's descriptors to the rest of it.
func shareOfFiles() int {
	const least, most = 16, 8192
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return least
	}
	return int(min(max(limit.Cur/8, least), most))
}

// Missing is the damage of a segment that has no file.
type Missing ID

func (m Missing) Error() string { return fmt.Sprintf("segments/%v is missing", ID(m)) }

// Is makes it match disk.ErrDamaged.
func (Missing) Is(target error) bool { return target == disk.ErrDamaged }

// LastRead returns when an open segment was last read, or the zero time.
func (r *Reader) LastRead(id ID) time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	if open := r.files[id]; open != nil {
		return start.Add(time.Duration(open.used.Load()))
	}
	return time.Time{}
}

// Read fills buf from a place, and returns the guard that checks it.
func (r *Reader) Read(buf []byte, at Place) (Guard, error) {
	for {
		file, err := r.open(at.Segment)
		if err == nil {
			_, err = file.ReadAt(buf, int64(at.Offset))
		}
		switch {
		case err == nil:
			file.used.Store(int64(time.Since(start)))
			return file.guard, nil
		case errors.Is(err, os.ErrClosed):
			continue // evicted since open
		case errors.Is(err, fs.ErrNotExist):
			err = Missing(at.Segment)
		case errors.Is(err, io.EOF):
			err = disk.Damagef("segments/%v is cut short", at.Segment)
		case errors.Is(err, syscall.EIO):
			err = disk.Damagef("segments/%v is unreadable at byte %d", at.Segment, at.Offset)
		}
		return Guard{}, err
	}
}

func (r *Reader) open(id ID) (*openSegment, error) {
	r.mu.Lock()
	open := r.files[id]
	r.mu.Unlock()
	if open != nil {
		return open, nil
	}
	salt, err := r.saltOf(id)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if open = r.files[id]; open != nil {
		return open, nil
	}
	for other := range r.files {
		if len(r.files) < r.maxFiles {
			break
		}
		r.closeFile(other)
	}
	file, err := r.dir.Open(id.String())
	if err != nil {
		return nil, err
	}
	r.files[id] = &openSegment{File: file, guard: r.secrets.Guard(salt)}
	return r.files[id], nil
}

// A file that has been seen under its name counts as there for this long, which
// spares the blocks of one write a look each.
const trust = time.Millisecond

var start = time.Now()

// Confirm has later reads miss a segment that has been deleted or moved, though it is open.
func (r *Reader) Confirm(id ID) {
	r.mu.Lock()
	open := r.files[id]
	r.mu.Unlock()
	if now := int64(time.Since(start)); open == nil || now-open.confirmed.Load() < int64(trust) {
		return
	} else if open.Gone() {
		r.Forget(id)
	} else {
		open.confirmed.Store(now)
	}
}

// Forget has the next read open the segment anew.
func (r *Reader) Forget(id ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeFile(id)
}

func (r *Reader) closeFile(id ID) {
	if file := r.files[id]; file != nil {
		_ = file.Close() // it was open for reading only
		delete(r.files, id)
	}
}

// Remove deletes a segment and its sidecar. A read that has begun still finishes.
func (r *Reader) Remove(id ID) error {
	defer r.Forget(id)
	if err := r.dir.Remove(id.ParityName()); err != nil {
		return err
	}
	return r.dir.Remove(id.String())
}

// Close closes the open segments. Later reads open them again.
func (r *Reader) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id := range r.files {
		r.closeFile(id)
	}
}
