package archive

import (
	"context"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/treepath"
)

// measureAside measures the source while the walk goes on, until stop is called.
func (w *walker) measureAside(source int) (stop func()) {
	ctx, cancel := context.WithCancel(w.ctx)
	var measuring sync.WaitGroup
	measuring.Go(func() {
		if total := w.measure(ctx, source, ".", treepath.Top(""), make([]byte, 32<<10)); ctx.Err() == nil {
			w.opts.Measured(total)
		}
	})
	return func() {
		cancel()
		measuring.Wait()
	}
}

// measure adds up the regular files that the walk will meet beneath an open
// directory. It passes over what it cannot read, which the walk reports.
func (w *walker) measure(ctx context.Context, parent int, name string, dirPath *treepath.Path, buffer []byte) (total int64) {
	fd, err := w.host.openAt(parent, name, unix.O_DIRECTORY)
	if err != nil {
		return 0
	}
	defer closeInput(fd)
	dir, _ := w.host.statAt(fd, "")
	names, _ := w.host.listNames(fd, buffer)
	for i := 0; i < len(names) && ctx.Err() == nil; i++ {
		st, err := w.host.statAt(fd, names[i])
		isDir, filePath := st.Mode&unix.S_IFMT == unix.S_IFDIR, dirPath.Join(names[i])
		switch {
		case err != nil, w.excludes(&st), w.opts.Omit != nil && w.opts.Omit(filePath.String(), isDir):
		case isDir && (!w.opts.OneFileSystem || st.Dev == dir.Dev):
			total += w.measure(ctx, fd, names[i], filePath, buffer)
		default:
			total += metadataOf(&st).size
		}
	}
	return total
}

// cover tells of bytes of the source that need no more work.
func (im *importer) cover(bytes int64) {
	if im.opts.Covered != nil && bytes > 0 {
		im.opts.Covered(bytes)
	}
}

// covering follows fill through a file. The caller calls done when the file needs no more work.
func (im *importer) covering(size int64, fill filler) (_ filler, done func()) {
	var reached int64
	reach := func(offset int64) {
		im.cover(offset - reached)
		reached = max(reached, offset)
	}
	return func(write sink) error {
		return fill(func(offset int64, data []byte) error {
			defer reach(offset + int64(len(data)))
			return write(offset, data)
		})
	}, func() { reach(size) }
}
