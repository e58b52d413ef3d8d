package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/archive"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// ImportOptions say how to import.
type ImportOptions struct {
	// Delete removes from the destination what the source lacks.
	Delete  bool
	Watcher Watcher
}

// Imported is what an import did, in files of every type.
type Imported struct {
	Imported  int64 `json:"imported"`
	Unchanged int64 `json:"unchanged"`
	Deleted   int64 `json:"deleted"`
	// Failed files went to the Watcher, and the volume keeps its earlier copy of them.
	Failed int64 `json:"failed"`
	Bytes  int64 `json:"bytes"`
}

type importInput struct {
	Dest        string
	Delete, Tar bool
}

var importOperation = define("import", func(j *job, in importInput) (Imported, error) {
	if err := j.awaitKernel(); err != nil {
		return Imported{}, err
	}
	opts := archive.ImportOptions{
		Delete: in.Delete, Exclude: []string{j.storePath}, Problem: j.problem, Skipped: j.skipped,
		Progress: func(r archive.ImportResult) { j.progress(Progress{Files: r.Imported + r.Unchanged, Bytes: r.Bytes}) },
	}
	if j.mountpoint != "" {
		opts.Exclude = append(opts.Exclude, j.mountpoint)
	}
	if in.Tar {
		result, err := archive.ImportTar(j.ctx, j.volume, j.file, in.Dest, opts)
		return Imported(result), err
	}
	result, err := archive.ImportDir(j.ctx, j.volume, j.file, in.Dest, opts)
	return Imported(result), err
})

func runImport(ctx context.Context, store string, source *os.File, in importInput, opts ImportOptions) (Imported, error) {
	in.Delete = opts.Delete
	r := request{access: access{write: true, create: true}, watcher: opts.Watcher, file: source}
	return importOperation.callStore(ctx, store, r, in)
}

// ImportDir copies the contents of a directory to dest, a path inside a volume,
// and creates the store if it is missing. It skips the files whose size and
// mtime are unchanged, and needs neither a mount nor root.
func ImportDir(ctx context.Context, volume, source, dest string, opts ImportOptions) (Imported, error) {
	store, err := findStore(volume)
	if err != nil {
		return Imported{}, err
	}
	dir, err := os.OpenFile(source, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, syscall.ENOTDIR) {
		return Imported{}, fmt.Errorf("%s is not a directory; give a tar file on standard input, with the source -", source)
	} else if err != nil {
		return Imported{}, err
	}
	defer dir.Close() //nolint:errcheck // it is only read
	var st unix.Stat_t
	canonical, err := mounts.Canonical(source)
	if err := errors.Join(err, unix.Fstat(int(dir.Fd()), &st)); err != nil {
		return Imported{}, err
	}
	if m, ok := mounts.OnDevice(st.Dev); ok && m.Source == store {
		return Imported{}, fmt.Errorf("%s is in the volume already: copy it with 'cp -a', which shares its blocks", source)
	} else if mounts.Within(canonical, store) {
		return Imported{}, fmt.Errorf("%s is part of the volume's own store", source)
	}
	return runImport(ctx, store, dir, importInput{Dest: dest}, opts)
}

// ImportTar is ImportDir for a tar stream, which may be compressed with gzip or
// zstd. If it fails, a read of the stream may still be in progress.
func ImportTar(ctx context.Context, volume string, stream io.Reader, dest string, opts ImportOptions) (Imported, error) {
	store, err := findStore(volume)
	if err != nil {
		return Imported{}, err
	}
	r, w, err := newPipe()
	if err != nil {
		return Imported{}, err
	}
	copyErr := make(chan error, 1)
	go func() {
		_, err := io.Copy(w, stream)
		copyErr <- err
		_ = w.Close() // a pipe has nothing to flush
	}()
	defer context.AfterFunc(ctx, func() { _ = r.SetDeadline(time.Now()) })()
	result, err := runImport(ctx, store, r, importInput{Dest: dest, Tar: true}, opts)
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	} else if err != nil && len(copyErr) > 0 {
		err = errors.Join(<-copyErr, err)
	}
	return result, errors.Join(err, r.Close())
}

// newPipe carries a stream to wherever the store is open.
func newPipe() (r, w *os.File, err error) {
	if r, w, err = os.Pipe(); err != nil {
		return nil, nil, err
	}
	raw, err := w.SyscallConn()
	if err == nil {
		// A larger pipe is only faster.
		err = raw.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, 1<<20) })
	}
	return r, w, err
}

// ExportOptions say what to export.
type ExportOptions struct {
	// Snapshot names the tree to read. If it is empty, that is the live tree.
	Snapshot string
	// Path names a directory or a file in that tree. If it is empty, that is the root.
	Path    string
	Watcher Watcher
}

// ErrIncomplete says that an export left out files, which went to its Watcher.
var ErrIncomplete = errors.New("the archive lacks files that could not be read")

type exportInput struct{ Snapshot, Path string }

var exportOperation = define("export", func(j *job, in exportInput) (incomplete bool, err error) {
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
		Problem: func(path string, err error) {
			incomplete = true
			j.problem(path, err)
		},
		Skipped:  j.skipped,
		Progress: func(files, bytes int64) { j.progress(Progress{Files: files, Bytes: bytes}) },
	})
	return incomplete, err
})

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
	in := exportInput{Snapshot: opts.Snapshot, Path: opts.Path}
	incomplete, err := exportOperation.call(ctx, volume, request{watcher: opts.Watcher, file: w}, in)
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
