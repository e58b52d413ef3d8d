// Package archive imports whole trees into a volume, from a directory or a tar stream.
//
// An import never changes a regular file's content in place. It gives the name
// to a new file once that is whole, so a failure keeps the earlier copy, and a
// kernel that has the volume mounted sees no size change.
package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ImportOptions say how to import. The functions may be nil, and are never
// called concurrently. Their paths are relative to the source.
type ImportOptions struct {
	// Delete removes what the source lacks.
	Delete bool
	// AllowEmpty lets Delete take a source that has nothing at its word.
	AllowEmpty bool
	// Checksum compares the content of files whose size and mtime are unchanged.
	Checksum bool
	// IgnoreZeros reads on past the end marker of a tar archive.
	IgnoreZeros bool
	// Codec is for the files and directories that the import makes. With 0 they inherit theirs.
	Codec codec.Codec
	// OneFileSystem neither enters nor empties directories on which something is mounted.
	OneFileSystem bool
	// DryRun changes nothing, and counts and reports as if it had.
	DryRun bool
	// Omit says which paths to leave out, with all beneath them. It is called
	// concurrently. The volume keeps what it has there.
	Omit func(path string, isDir bool) bool
	// Caller is whose rights the source is read with.
	Caller rights.Caller
	// SourceName is the path of a notice about the source as a whole.
	SourceName string
	// Exclude names directories of the host never to enter.
	Exclude []string
	// ExcludeDevice picks the filesystems never to read, by their st_dev. It is called concurrently.
	ExcludeDevice func(device uint64) bool
	// Problem gets each file that could not be imported. The import goes on.
	Problem func(path string, err error)
	// Skipped gets what was passed over without being a failure.
	Skipped  func(path, reason string)
	Progress func(ImportResult)
	// Covered gets more bytes of a directory's or a file's content that are done
	// with, changed or not. It is called concurrently.
	Covered func(bytes int64)
	// Measured gets the bytes that a directory has in all, which takes a second walk.
	Measured func(total int64)
	// Changed gets +, M or -, and a path from the volume's root.
	Changed func(mark byte, path string)
}

// ImportResult counts files of every type beneath the destination, and the
// bytes of content that were copied.
type ImportResult struct{ Imported, Unchanged, Deleted, Failed, Bytes int64 }

// importer is what imports of directories and of tar streams have in common.
type importer struct {
	ctx   context.Context
	abort context.CancelCauseFunc
	v     target
	host  host
	opts  ImportOptions
	atlas atlas

	jobs    chan func(buffer []byte)
	hungry  chan struct{} // the jobs are running low
	workers sync.WaitGroup

	reportMu sync.Mutex
	result   ImportResult

	claimsMu sync.Mutex
	claims   map[volume.ID]struct{}
}

// runImport runs body with workers, and then makes whatever it did durable.
func runImport(ctx context.Context, v target, opts ImportOptions, body func(*importer) error) (ImportResult, error) {
	if opts.DryRun {
		v = &rehearsal{readable: v, names: map[place]volume.ID{}}
	}
	if err := v.Writable(volume.Root); err != nil {
		return ImportResult{}, err
	} else if err := ctx.Err(); err != nil {
		return ImportResult{}, err
	}
	im := &importer{
		v: v, host: host{opts.Caller}, opts: opts, jobs: make(chan func([]byte), 128), hungry: make(chan struct{}, 1), claims: map[volume.ID]struct{}{},
	}
	if opts.Omit != nil || opts.Changed != nil {
		im.atlas.places = map[volume.ID]place{}
	}
	im.ctx, im.abort = context.WithCancelCause(ctx)
	defer im.abort(nil)
	// One more than the cores, to cover for a worker that waits for the disk.
	for range runtime.NumCPU() + 1 {
		im.workers.Go(im.work)
	}
	err := body(im)
	close(im.jobs)
	im.workers.Wait()
	err = cmp.Or(context.Cause(im.ctx), err)
	if syncErr := v.Sync(); !errors.Is(err, syncErr) {
		err = errors.Join(err, syncErr)
	}
	return im.result, err
}

func (im *importer) work() {
	buffer := make([]byte, tarfile.ChunkSize)
	for job := range im.jobs {
		if len(im.jobs) < cap(im.jobs)/2 {
			select {
			case im.hungry <- struct{}{}:
			default:
			}
		}
		job(buffer)
	}
}

// submit lets a full queue run low before it adds to it, rather than be woken for every job.
func (im *importer) submit(job func(buffer []byte)) {
	for len(im.jobs) == cap(im.jobs) {
		<-im.hungry
	}
	im.jobs <- job
}

func (im *importer) stopped() bool { return im.ctx.Err() != nil }

func (im *importer) count(counter *int64, n int64) {
	im.reportMu.Lock()
	defer im.reportMu.Unlock()
	*counter += n
	if im.opts.Progress != nil {
		im.opts.Progress(im.result)
	}
}

func (im *importer) countFile(changed bool) {
	if changed {
		im.count(&im.result.Imported, 1)
	} else {
		im.count(&im.result.Unchanged, 1)
	}
}

// The marks of a change.
const added, modified, removed = '+', 'M', '-'

func (im *importer) report(mark byte, p place) {
	if im.opts.Changed != nil {
		im.reportMu.Lock()
		defer im.reportMu.Unlock()
		im.opts.Changed(mark, "/"+im.atlas.path(volume.Root, p))
	}
}

func (im *importer) skip(path, reason string) {
	im.reportMu.Lock()
	defer im.reportMu.Unlock()
	if im.opts.Skipped != nil {
		im.opts.Skipped(shorten(path), reason)
	}
}

func (im *importer) problem(path string, err error) {
	im.reportMu.Lock()
	defer im.reportMu.Unlock()
	im.result.Failed++
	if im.opts.Problem != nil {
		im.opts.Problem(shorten(path), err)
	}
}

// shorten keeps an archive from flooding the screen with one name.
func shorten(path string) string {
	const longest, kept = syscall.PathMax, 100
	if len(path) <= longest {
		return path
	}
	return path[:kept] + "..." + path[len(path)-kept:]
}

func (im *importer) warnEmpty() {
	im.skip(im.opts.SourceName, "warning: it is empty, so --delete empties the destination")
}

// sourceError marks a failure as that of one source file, not of the volume.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func blameSource(err error) error {
	if err == nil {
		return nil
	}
	return sourceError{err}
}

var errReserved = sourceError{errors.New("this name is reserved for the snapshots; import into a subdirectory")}

// refusals are what a healthy volume says to a bad name, or when someone else
// changes the tree meanwhile. They come bare, unlike the errors of its disk.
var refusals = []error{
	syscall.ENAMETOOLONG, syscall.EINVAL, syscall.EMLINK, syscall.EPERM, syscall.ENODATA,
	syscall.ENOENT, syscall.ESTALE, syscall.EEXIST, syscall.ENOTEMPTY, syscall.EISDIR, syscall.ENOTDIR,
}

func isGone(err error) bool {
	return slices.Contains([]error{syscall.ENOENT, syscall.ESTALE}, err)
}

// settle deals with the outcome of one file: an error is either that file's
// problem, or the end of the import.
func (im *importer) settle(path string, err error) {
	var source sourceError
	switch {
	case err == nil || im.stopped():
	case errors.As(err, &source):
		im.problem(path, source.error)
	case slices.Contains(refusals, err):
		im.problem(path, err)
	default:
		im.abort(fmt.Errorf("%s: %w", shorten(path), err))
	}
}

// prepare normalizes m, and tells of what the volume cannot keep.
func (im *importer) prepare(path string, m *metadata) error {
	dropped, tooLarge, err := m.normalize()
	for _, name := range dropped {
		im.skip(path, fmt.Sprintf("its attribute %.300q cannot be kept in a volume", name))
	}
	if len(tooLarge) > 0 {
		im.problem(path, fmt.Errorf("imported without the attributes %.80q, which are past the limit of %d bytes of name or %d KiB of value",
			tooLarge, maxXattrName, maxXattrValue>>10))
	}
	return blameSource(err)
}
