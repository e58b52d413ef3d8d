package admin

import (
	"context"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Progress says how far long work has come. A total is 0 while it is not known,
// and may grow.
type Progress struct {
	Bytes      int64
	TotalBytes int64
	Files      int64
	TotalFiles int64
}

// update never waits for the watcher, since the work may hold locks.
func (j *job) update(change func(*Progress)) {
	j.latestMu.Lock()
	defer j.latestMu.Unlock()
	change(&j.latest)
}

func (j *job) progress(p Progress) { j.update(func(latest *Progress) { *latest = p }) }

func (j *job) progressInBytes(done, total int64) {
	j.progress(Progress{Bytes: done, TotalBytes: total})
}

// reach leaves the totals as they are.
func (j *job) reach(files, bytes int64) {
	j.update(func(p *Progress) { p.Files, p.Bytes = files, bytes })
}

func (j *job) expect(bytes int64) { j.update(func(p *Progress) { p.TotalBytes = bytes }) }

// measure adds up the regular files of some trees while the work goes on, until stop is called.
func (j *job) measure(tops []volume.ID, recursive bool) (stop func()) {
	ctx, cancel := context.WithCancel(j.ctx)
	var walk sync.WaitGroup
	walk.Go(func() {
		if total, err := sizeOf(ctx, j.volume, tops, recursive); err == nil { // the work meets any error too
			j.expect(total)
		}
	})
	return func() {
		cancel()
		walk.Wait()
	}
}

// sizeOf counts a regular file once for each of its names.
func sizeOf(ctx context.Context, v *volume.Volume, tops []volume.ID, recursive bool) (total int64, err error) {
	for _, id := range tops {
		top, err := v.Attr(id)
		if err != nil {
			return 0, err
		}
		err = v.Walk(ctx, "", top, func(_ *treepath.Path, a volume.Attr) error {
			if a.IsRegular() {
				total += a.Size
			} else if a.IsDir() && !recursive {
				return fs.SkipDir
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return total, nil
}

const progressInterval = 100 * time.Millisecond

// watch passes progress on to the watcher until the returned function is called, and
// then once more if there is any.
func (j *job) watch() (stop func()) {
	done := make(chan struct{})
	var relay sync.WaitGroup
	relay.Go(func() {
		for last := false; j.watcher.Progress != nil && !last; {
			select {
			case <-done:
				last = true
			case <-time.After(progressInterval):
			}
			var latest Progress
			j.update(func(p *Progress) { latest = *p })
			if !last || latest != (Progress{}) {
				j.show(latest.withinTotals())
			}
		}
	})
	return func() {
		close(done)
		relay.Wait()
	}
}

func (j *job) show(p Progress) {
	j.watchMu.Lock()
	defer j.watchMu.Unlock()
	j.watcher.Progress(p)
}

// withinTotals allows for files that have grown since they were measured, and
// for sparse ones whose sum overflows.
func (p Progress) withinTotals() Progress {
	raise := func(total, done int64) int64 {
		if total <= 0 || done < 0 {
			return 0
		}
		return max(total, done)
	}
	p.TotalBytes, p.TotalFiles = raise(p.TotalBytes, p.Bytes), raise(p.TotalFiles, p.Files)
	return p
}

// countedReader lets one goroutine see how much another has read.
type countedReader struct {
	io.Reader
	bytes atomic.Int64
}

func (r *countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.bytes.Add(int64(n))
	return n, err
}

// followFile has a watcher see progress in bytes of the stream itself, if that
// is a regular file. How much an archive unpacks to is not known before its end.
func followFile(stream io.Reader, w *Watcher) io.Reader {
	file, ok := stream.(*os.File)
	if !ok || w.Progress == nil {
		return stream
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return stream
	}
	start, _ := file.Seek(0, io.SeekCurrent) // 0 if it fails
	counted, show := &countedReader{Reader: file}, w.Progress
	w.Progress = func(p Progress) {
		p.Bytes, p.TotalBytes = counted.bytes.Load(), info.Size()-start
		show(p.withinTotals())
	}
	return counted
}
