package admin

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/export"
	"github.com/rdcfs/rdcfs/fs/internal/extract"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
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
	Dense, Measure bool
	Output         volume.ID // the file that gets the archive, if the volume has it
}

var (
	exportOperation = define("export", exportJob)
	// A daemon of the first release would silently ignore Dense.
	denseExportOperation = define("a dense export", exportJob)
)

func exportJob(j *job, in exportInput) (incomplete bool, err error) {
	// The reader may hold the process's rights until the stream ends, and closing the store waits for those.
	defer j.closeFile()
	top, err := j.resolve(in.Snapshot, in.Path, true)
	if err != nil {
		return false, err
	}
	if in.Measure {
		defer j.measure([]volume.ID{top.ID}, true)()
	}
	var shortened bool
	err = export.Tar(j.ctx, j.volume, top, path.Base(in.Path), j.file, export.Options{
		Dense: in.Dense, Output: in.Output,
		Problem: func(path string, err error) {
			if errors.Is(err, export.ErrXattrsLeftOut) {
				shortened = true
			} else {
				incomplete = true
			}
			j.problem(path, err)
		},
		Skipped:  j.skipped,
		Progress: j.reach,
	})
	if err == nil && shortened && !incomplete { // which is no damage
		err = errors.New("every file was exported, but not every attribute")
	}
	return incomplete, err
}

// Export writes a directory's contents, or a single file, as a pax tar stream.
// If out is a file of that tree, it is left out.
func Export(ctx context.Context, volume string, out io.Writer, opts ExportOptions) error {
	return exportTo(ctx, volume, opts, outputIn(volume, out), copyTo(out))
}

// outputIn returns the id of the file that out writes to, if that lies in a volume, and else 0.
func outputIn(target string, out io.Writer) volume.ID {
	file, ok := out.(*os.File)
	if !ok {
		return 0
	}
	store, err := findStore(target, toRead)
	if err != nil {
		return 0 // the call will say why
	}
	return fileIn(store, file)
}

func exportTo(ctx context.Context, target string, opts ExportOptions, output volume.ID, consume func(io.Reader) error) error {
	operation := exportOperation
	if opts.Dense {
		operation = denseExportOperation
	}
	in := exportInput{Snapshot: opts.Snapshot, Path: opts.Path, Dense: opts.Dense, Measure: opts.Watcher.Progress != nil, Output: output}
	incomplete, err := operation.callInto(ctx, target, opts.Watcher, in, consume)
	if err == nil && incomplete {
		return ErrIncomplete
	}
	return err
}

// ExportTo unpacks what Export would write into a directory, which it makes if
// need be. It replaces files of the same names, each once the new one is whole,
// and removes nothing else. Only root keeps owners.
func ExportTo(ctx context.Context, volume, dir string, opts ExportOptions) error {
	if err := refuseOtherMachine(dir); err != nil {
		return err
	}
	spare, err := checkExportDir(volume, dir, opts.Snapshot)
	if err != nil {
		return err
	}
	// The export and the unpacking report from two goroutines.
	relay := &job{watcher: opts.Watcher}
	if opts.Watcher.Notice = relay.notice; opts.Watcher.Progress != nil {
		opts.Watcher.Progress = relay.show
	}
	failed := 0
	var unpacking sync.Mutex
	err = exportTo(ctx, volume, opts, 0, func(r io.Reader) (err error) {
		unpacking.Lock()
		defer unpacking.Unlock()
		stream := bufio.NewReader(r)
		// An export that fails at once makes no directory.
		if _, err := stream.Peek(1); err != nil {
			return io.ErrUnexpectedEOF
		}
		rights.AsRoot(func() {
			err = unpackInto(dir, stream, spare, func(name string, err error) {
				failed++
				relay.problem(filepath.Join(dir, name), err)
			})
		})
		return err
	})
	// After an interruption, it has yet to remove the file that it was writing.
	unpacking.Lock()
	defer unpacking.Unlock()
	if err == nil && failed > 0 {
		return fmt.Errorf("not all could be unpacked into %s: %d failed", dir, failed)
	}
	return err
}

// checkExportDir keeps an export from writing into what it reads. That may also
// lie somewhere beneath dir, and the guard that it returns looks out for that.
func checkExportDir(volume, dir, snapshot string) (extract.Guard, error) {
	store, err := findStore(volume, toRead)
	if err != nil {
		return nil, err
	}
	to, err := findPlace(dir)
	if err != nil {
		return nil, err
	}
	if to.Within(store) {
		return nil, fmt.Errorf("%s lies in the volume's own store: choose another directory", dir)
	} else if to.InVolume(store) && snapshot == "" {
		return nil, fmt.Errorf("%s lies in the tree that is exported: export a snapshot, or copy with 'cp -a'", dir)
	}
	var own []unix.Stat_t
	for _, alias := range append(mounts.Locate(store).Aliases(), store) {
		if st := (unix.Stat_t{}); unix.Stat(alias, &st) == nil {
			own = append(own, st)
		}
	}
	live, _ := mounts.Of(store)
	return func(st *unix.Stat_t) error {
		isStore := slices.ContainsFunc(own, func(o unix.Stat_t) bool { return o.Dev == st.Dev && o.Ino == st.Ino })
		if isStore || snapshot == "" && mounts.DeviceName(st.Dev) == live.Device {
			return errors.New("it is the volume's own store or mountpoint, so nothing was unpacked into it")
		}
		return nil
	}, nil
}

func unpackInto(dir string, stream io.Reader, spare extract.Guard, problem func(string, error)) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	top, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	return errors.Join(extract.Into(top, stream, spare, problem), top.Close())
}
