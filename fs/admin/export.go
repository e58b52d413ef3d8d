package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/archive"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// ExportOptions say what to export.
type ExportOptions struct {
	// Snapshot names the tree to read. If it is empty, that is the live tree.
	Snapshot string
	// Path names a directory or a file in that tree. If it is empty, that is the root.
	Path    string
	Watcher Watcher
	// Dense writes holes as zeros, for a tar that knows no sparse files.
	Dense bool
}

// ErrIncomplete says that an export left out files, which went to its Watcher.
var ErrIncomplete = errors.New("the archive lacks files that could not be read")

type exportInput struct {
	Snapshot, Path string
	Dense          bool
}

var (
	exportOperation = define("export", exportJob)
	// A daemon of the first release would silently ignore Dense.
	denseExportOperation = define("a dense export", exportJob)
)

func exportJob(j *job, in exportInput) (incomplete bool, err error) {
	name := in.Path
	if in.Snapshot != "" {
		if _, err := j.volume.SnapshotRoot(in.Snapshot); err != nil {
			return false, err
		}
		name = path.Join(catalog.SnapshotsDir, in.Snapshot, path.Join("/", name))
	}
	if in.Snapshot == "" {
		if err := j.awaitKernel(); err != nil {
			return false, err
		}
	}
	top, err := j.volume.Resolve(name, true)
	if err != nil {
		return false, fmt.Errorf("%s in the volume: %w", in.Path, err)
	}
	err = archive.Export(j.ctx, j.volume, top, path.Base(name), j.file, archive.ExportOptions{
		Dense: in.Dense,
		Problem: func(path string, err error) {
			incomplete = true
			j.problem(path, err)
		},
		Skipped:  j.skipped,
		Progress: func(files, bytes int64) { j.progress(Progress{Files: files, Bytes: bytes}) },
	})
	return incomplete, err
}

// Export writes a directory's contents, or a single file, as a pax tar stream.
func Export(ctx context.Context, volume string, out io.Writer, opts ExportOptions) error {
	r, w, err := newPipe()
	if err != nil {
		return err
	}
	copyErr := make(chan error, 1)
	go func() {
		_, err := io.Copy(out, r)
		copyErr <- errors.Join(err, r.Close())
	}()
	defer context.AfterFunc(ctx, func() { _ = w.SetDeadline(time.Now()) })()
	in := exportInput{Snapshot: opts.Snapshot, Path: opts.Path, Dense: opts.Dense}
	operation := exportOperation
	if opts.Dense {
		operation = denseExportOperation
	}
	incomplete, err := operation.call(ctx, volume, request{watcher: opts.Watcher, file: w}, in)
	err = errors.Join(err, w.Close())
	select {
	case <-ctx.Done():
		return ctx.Err()
	case outErr := <-copyErr:
		if err = cmp.Or(outErr, err); err == nil && incomplete {
			return ErrIncomplete
		}
		return err
	}
}
