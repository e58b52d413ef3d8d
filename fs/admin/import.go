package admin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/archive"
	"github.com/rdcfs/rdcfs/fs/internal/ignore"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// ImportOptions say how to import.
type ImportOptions struct {
	// Delete removes from the destination what the source lacks.
	Delete  bool
	Watcher Watcher
	// AllowEmpty lets Delete go ahead with an archive that has no members.
	AllowEmpty bool
	// Checksum compares the content of files whose size and mtime are unchanged,
	// and so replaces the copies that are damaged.
	Checksum bool
	// IgnoreZeros reads on past a tar archive's end marker, for archives that were joined.
	IgnoreZeros bool
	// Codec is for the files and directories that the import makes. With 0 they get their directory's.
	Codec codec.Codec
	// Exclude has patterns as in .gitignore, for paths from the top of the
	// source. What they match is neither imported nor deleted.
	Exclude []string
	// OneFileSystem keeps out of what is mounted within a directory.
	OneFileSystem bool
	// DryRun changes nothing, and reports what the import would do.
	DryRun bool
}

// Imported is what an import did, in files of every type.
type Imported struct {
	Imported  int64 `json:"imported"`
	Unchanged int64 `json:"unchanged"`
	Deleted   int64 `json:"deleted"`
	// Failed files went to the Watcher, and the volume keeps its earlier copy of
	// them, unless all that failed was an attribute.
	Failed int64 `json:"failed"`
	Bytes  int64 `json:"bytes"`
	// NewStore says that there was no store, and the import made one.
	NewStore bool `json:"new_store,omitempty"`
}

// Err returns an error if any file failed. An import goes on past those, and
// does not count them as an error of its own.
func (r Imported) Err() error {
	switch r.Failed {
	case 0:
		return nil
	case 1:
		return errors.New("1 file could not be imported")
	}
	return fmt.Errorf("%d files could not be imported", r.Failed)
}

type importInput struct {
	Dest, SourceName        string
	Delete, Tar, AllowEmpty bool
	Measure                 bool
	Exclude                 []string
	Extras                  importExtras
}

// importExtras are what a daemon of the first release would silently ignore.
type importExtras struct {
	File, Checksum, IgnoreZeros    bool
	OneFileSystem, DryRun, Verbose bool
	Codec                          codec.Codec
}

var (
	importOperation       = define("import", importJob)
	importExtrasOperation = define("this kind of import", importJob)
)

func (in importInput) options() archive.ImportOptions {
	return archive.ImportOptions{
		Delete: in.Delete, AllowEmpty: in.AllowEmpty, SourceName: in.SourceName,
		Checksum: in.Extras.Checksum, IgnoreZeros: in.Extras.IgnoreZeros, Codec: in.Extras.Codec,
		OneFileSystem: in.Extras.OneFileSystem, DryRun: in.Extras.DryRun,
	}
}

func importJob(j *job, in importInput) (Imported, error) {
	err := j.awaitKernel()
	if err != nil {
		return Imported{}, err
	}
	opts := in.options()
	opts.Problem, opts.Skipped, opts.Caller = j.problem, j.skipped, rights.Caller{IsRoot: j.forRoot}
	opts.Exclude, opts.ExcludeDevice = j.ownPlaces()
	j.followImport(in, &opts)
	if in.Extras.Verbose {
		opts.Changed = func(mark byte, path string) { j.change(Change{ChangeKind(mark), path}) }
	}
	if len(in.Exclude) > 0 {
		patterns, err := ignore.Parse(in.Exclude)
		if err != nil {
			return Imported{}, err
		}
		opts.Omit = patterns.Match
	}
	var r archive.ImportResult
	switch {
	case in.Tar:
		r, err = archive.ImportTar(j.ctx, j.volume, j.file, in.Dest, opts)
	case in.Extras.File:
		r, err = archive.ImportFile(j.ctx, j.volume, j.file, filepath.Base(in.SourceName), in.Dest, opts)
	default:
		r, err = archive.ImportDir(j.ctx, j.volume, j.file, in.Dest, opts)
	}
	return Imported{Imported: r.Imported, Unchanged: r.Unchanged, Deleted: r.Deleted, Failed: r.Failed, Bytes: r.Bytes}, err
}

// ownPlaces returns what an import must not read: the store by every path to it, and the volume's mounts.
func (j *job) ownPlaces() (dirs []string, isOwn func(device uint64) bool) {
	devices := []string{j.device}
	if j.mountpoint == "" {
		// A mounted snapshot would wait for the store, which this process has.
		for _, m := range mounts.OfSnapshots(j.storePath) {
			devices = append(devices, m.Device)
		}
	}
	dirs = append(mounts.Locate(j.storePath).Aliases(), j.storePath)
	return dirs, func(device uint64) bool { return slices.Contains(devices, mounts.DeviceName(device)) }
}

// followImport counts the source's bytes, changed or not, so that they add up to a total.
func (j *job) followImport(in importInput, opts *archive.ImportOptions) {
	if in.Tar {
		opts.Progress = func(r archive.ImportResult) { j.reach(r.Imported+r.Unchanged, r.Bytes) }
		return
	}
	opts.Progress = func(r archive.ImportResult) { j.update(func(p *Progress) { p.Files = r.Imported + r.Unchanged }) }
	opts.Covered = func(bytes int64) { j.update(func(p *Progress) { p.Bytes += bytes }) }
	if info, err := j.file.Stat(); err == nil && in.Extras.File {
		j.expect(info.Size())
	} else if in.Measure {
		opts.Measured = j.expect
	}
}

// importPlan is an import whose volume and destination are what they should be.
type importPlan struct {
	store   string
	in      importInput
	watcher Watcher
}

func planImport(volume, source, dest string, opts ImportOptions) (*importPlan, error) {
	if opts.Codec != 0 && !opts.Codec.Valid() {
		return nil, fmt.Errorf("there is no codec %d", opts.Codec)
	} else if _, err := ignore.Parse(opts.Exclude); err != nil {
		return nil, err
	}
	store, err := findStore(volume, intent(!opts.DryRun))
	if err == nil && !holdsStore(store) {
		err = refuseBareMountpoint(store, volume)
	}
	if err == nil {
		err = checkDest(store, dest, opts.Watcher)
	}
	return &importPlan{store: store, watcher: opts.Watcher, in: importInput{
		Dest: dest, SourceName: source, Delete: opts.Delete, AllowEmpty: opts.AllowEmpty, Exclude: opts.Exclude,
		Measure: opts.Watcher.Progress != nil,
		Extras: importExtras{
			Checksum: opts.Checksum, IgnoreZeros: opts.IgnoreZeros, Codec: opts.Codec,
			OneFileSystem: opts.OneFileSystem, DryRun: opts.DryRun, Verbose: opts.Watcher.Change != nil,
		},
	}}, err
}

// checkDest catches a path of the host, where one inside the volume is wanted.
func checkDest(store, dest string, w Watcher) error {
	if _, err := archive.SplitDest(dest); err != nil || dest == "" {
		return err
	}
	inside, ok := pathInVolume(store, dest)
	if !ok {
		return nil
	}
	if filepath.IsAbs(dest) {
		return fmt.Errorf("the destination %s leads through the volume's own directory: name it from the volume's root, as %s", dest, inside)
	}
	// A relative path may well be meant as it stands.
	if _, workingInside := pathInVolume(store, "."); !workingInside && w.Notice != nil {
		w.Notice(Notice{Path: dest, Message: "warning: the destination starts at the volume's root; perhaps you mean " + inside})
	}
	return nil
}

// pathInVolume returns what a path of the host would be called inside a volume, if it leads through its mount or its store.
func pathInVolume(store, path string) (inside string, ok bool) {
	p, err := findPlace(path)
	switch {
	case err != nil:
		return "", false
	case p.InVolume(store):
		return p.Folder, true
	case mounts.Within(p.Path, store):
		return filepath.Join("/", strings.TrimPrefix(p.Path, store)), true
	}
	return "", false
}

func (p *importPlan) run(ctx context.Context, source *os.File) (Imported, error) {
	operation := importOperation
	if p.in.Extras != (importExtras{}) || len(p.in.Exclude) > 0 {
		operation = importExtrasOperation
	}
	missing := !holdsStore(p.store)
	r := request{access: access{write: true, create: true}, watcher: p.watcher, file: source}
	switch {
	case p.in.Extras.DryRun && isVacant(p.store):
		// An empty store stands in for the one that would be made.
		scratch, err := os.MkdirTemp("", "rdcfs-")
		if err != nil {
			return Imported{}, err
		}
		done, err := operation.callStore(ctx, scratch, r, p.in)
		done.NewStore = true
		return done, errors.Join(err, os.RemoveAll(scratch))
	case p.in.Extras.DryRun:
		r.access = access{}
	}
	done, err := operation.callStore(ctx, p.store, r, p.in)
	done.NewStore = missing && holdsStore(p.store)
	return done, err
}

// isVacant reports whether an import would make a store at path.
func isVacant(path string) bool {
	err := unix.Access(path+"/.", unix.R_OK)
	return errors.Is(err, unix.ENOENT) || err == nil && !hasFiles(path, "lost+found")
}

// Import copies source to dest, a directory inside a volume, and creates the
// store if it is missing. It needs neither a mount nor root.
//
// Of a directory it copies the contents, as ImportDir does. It unpacks a tar
// archive, which it knows by its content, and reads a pipe as one. Any other
// file is copied into dest under its own name.
//
// Files that fail do not stop it: see [Imported.Err].
func Import(ctx context.Context, volume, source, dest string, opts ImportOptions) (Imported, error) {
	p, err := planImport(volume, source, dest, opts)
	if err != nil {
		return Imported{}, err
	}
	// A FIFO waits for its other end.
	file, err := unlessCancelled(ctx, func() (*os.File, error) { return os.OpenFile(source, os.O_RDONLY|unix.O_NOCTTY, 0) })
	if err != nil {
		return Imported{}, err
	}
	defer file.Close() //nolint:errcheck // it is only read
	info, err := file.Stat()
	if err != nil {
		return Imported{}, err
	} else if info.IsDir() {
		return p.copyFrom(ctx, file)
	}
	isTar := true
	if info.Mode().IsRegular() {
		if isTar, err = archive.IsTar(ctx, io.NewSectionReader(file, 0, info.Size())); err != nil {
			return Imported{}, fmt.Errorf("%s: %w", source, err)
		}
	}
	if isTar {
		return p.unpack(ctx, file)
	} else if opts.Delete {
		return Imported{}, fmt.Errorf("%s is neither a directory nor a tar archive, so --delete would remove all else in %s; leave that flag out",
			source, dest)
	}
	p.in.Extras.File = true
	return p.copyFrom(ctx, file)
}

// ImportDir copies the contents of a directory to dest, a path inside a volume,
// and creates the store if it is missing. It skips the files whose size and
// mtime are unchanged, and needs neither a mount nor root.
func ImportDir(ctx context.Context, volume, source, dest string, opts ImportOptions) (Imported, error) {
	p, err := planImport(volume, source, dest, opts)
	if err != nil {
		return Imported{}, err
	}
	dir, err := os.OpenFile(source, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, syscall.ENOTDIR) {
		return Imported{}, fmt.Errorf("%s is not a directory", source)
	} else if err != nil {
		return Imported{}, err
	}
	defer dir.Close() //nolint:errcheck // it is only read
	return p.copyFrom(ctx, dir)
}

// copyFrom imports a directory or a single file.
func (p *importPlan) copyFrom(ctx context.Context, source *os.File) (Imported, error) {
	from, err := findPlace(source.Name())
	if err != nil {
		return Imported{}, err
	}
	canonical := from.Path
	switch {
	case fileIn(p.store, source) != 0:
		return Imported{}, fmt.Errorf("%s is in the volume already: copy it with 'cp -a', which shares its blocks", source.Name())
	case from.Within(p.store):
		return Imported{}, fmt.Errorf("%s is part of the volume's own store", source.Name())
	case holdsStore(canonical) && !holdsStore(p.store):
		p.warn(source.Name(), "the source is itself a store; the volume comes first, then the source")
	}
	p.warnOfPatterns(canonical, filepath.Clean(source.Name()))
	return p.run(ctx, source)
}

func (p *importPlan) warnOfPatterns(tops ...string) {
	tops = slices.DeleteFunc(tops, func(top string) bool { return !filepath.IsAbs(top) })
	for _, pattern := range p.in.Exclude {
		if doubt := ignore.Doubt(pattern, tops...); doubt != "" {
			p.warn(pattern, doubt)
		}
	}
}

func (p *importPlan) warn(path, message string) {
	if p.watcher.Notice != nil {
		p.watcher.Notice(Notice{Path: path, Message: "warning: " + message})
	}
}

// ImportTar is ImportDir for a tar stream, which may be compressed with gzip,
// zstd, xz, bzip2 or lz4. If it fails, a read of the stream may still be in progress.
func ImportTar(ctx context.Context, volume string, stream io.Reader, dest string, opts ImportOptions) (Imported, error) {
	p, err := planImport(volume, "-", dest, opts)
	if err != nil {
		return Imported{}, err
	}
	return p.unpack(ctx, stream)
}

func (p *importPlan) unpack(ctx context.Context, stream io.Reader) (Imported, error) {
	p.warnOfPatterns()
	p.in.Tar, stream = true, followFile(stream, &p.watcher)
	start, err := unlessCancelled(ctx, func() (io.Reader, error) { return p.checkStart(ctx, stream) })
	if err != nil {
		return Imported{}, p.nameSource(err)
	}
	r, w, err := newPipe()
	if err != nil {
		return Imported{}, err
	}
	copyErr := make(chan error, 1)
	go func() {
		_, err := io.Copy(w, io.MultiReader(start, stream))
		copyErr <- err
		_ = w.Close() // a pipe has nothing to flush
	}()
	defer context.AfterFunc(ctx, func() { _ = r.SetDeadline(time.Now()) })()
	result, err := p.run(ctx, r)
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	} else if len(copyErr) > 0 {
		err = errors.Join(<-copyErr, err)
	}
	return result, errors.Join(err, r.Close())
}

func (p *importPlan) nameSource(err error) error {
	if _, named := errors.AsType[*os.PathError](err); named || p.in.SourceName == "-" {
		return err
	}
	return fmt.Errorf("%s: %w", p.in.SourceName, err)
}

// checkStart refuses what is no archive before it can make a store, and returns what it has read.
func (p *importPlan) checkStart(ctx context.Context, stream io.Reader) (io.Reader, error) {
	const enough = 16 << 20
	var start bytes.Buffer
	err := archive.CheckStart(ctx, io.TeeReader(io.LimitReader(stream, enough), &start), p.in.options())
	if start.Len() == enough {
		err = nil // the import itself will see
	}
	return &start, err
}
