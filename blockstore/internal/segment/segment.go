// Package segment keeps coded blocks in append-only files.
package segment

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const (
	// TargetSize is the size at which a segment is sealed. It is small enough
	// that one can be compacted within the reserve of a full disk.
	TargetSize = 8 << 20

	suffix = ".seg"
)

// ID numbers a segment, from 1.
type ID uint64

// String returns the name of the segment's file.
func (id ID) String() string { return fmt.Sprintf("%012x%s", uint64(id), suffix) }

// Place is where a record starts.
type Place struct {
	Segment ID
	Offset  uint32
}

// List returns the segments in dir, in order.
func List(dir disk.Dir) ([]ID, error) {
	names, err := dir.Names()
	var ids []ID
	for _, name := range names {
		if n, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 16, 64); err == nil && ID(n).String() == name {
			ids = append(ids, ID(n))
		}
	}
	return ids, err
}

// Reader reads segments, and is safe for concurrent use.
type Reader struct {
	dir      disk.Dir
	maxFiles int

	mu    sync.Mutex
	files map[ID]*disk.File
}

// NewReader returns a reader of the segments in dir.
func NewReader(dir disk.Dir) *Reader {
	return &Reader{dir: dir, maxFiles: shareOfFiles(), files: map[ID]*disk.File{}}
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

// Read fills buf from a place.
func (r *Reader) Read(buf []byte, at Place) error {
	for {
		file, err := r.open(at.Segment)
		if err == nil {
			_, err = file.ReadAt(buf, int64(at.Offset))
		}
		switch {
		case errors.Is(err, os.ErrClosed):
			continue // evicted since open
		case errors.Is(err, fs.ErrNotExist):
			return disk.Damagef("segments/%v is missing", at.Segment)
		case errors.Is(err, io.EOF):
			return disk.Damagef("segments/%v is cut short", at.Segment)
		case errors.Is(err, syscall.EIO):
			return disk.Damagef("segments/%v is unreadable at byte %d", at.Segment, at.Offset)
		}
		return err
	}
}

func (r *Reader) open(id ID) (*disk.File, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if file := r.files[id]; file != nil {
		return file, nil
	}
	for other := range r.files {
		if len(r.files) < r.maxFiles {
			break
		}
		r.closeFile(other)
	}
	file, err := r.dir.Open(id.String())
	if err == nil {
		r.files[id] = file
	}
	return file, err
}

func (r *Reader) closeFile(id ID) {
	if file := r.files[id]; file != nil {
		_ = file.Close() // it was open for reading only
		delete(r.files, id)
	}
}

// Remove deletes a segment. A read that has begun still finishes.
func (r *Reader) Remove(id ID) error {
	err := r.dir.Remove(id.String())
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeFile(id)
	return err
}

// Close closes the open segments.
func (r *Reader) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id := range r.files {
		r.closeFile(id)
	}
}
