package main

import (
	"context"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// filterInput counts what is read, and stops with its context.
type filterInput struct {
	ctx   context.Context
	in    io.Reader
	bytes atomic.Int64
}

func (r *filterInput) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.in.Read(p)
	r.bytes.Add(int64(n))
	return n, err
}

// bytesLeft returns 0 unless in is a regular file.
func bytesLeft(in io.Reader) int64 {
	if file, ok := in.(*os.File); ok {
		if info := statRegular(file); info != nil {
			start, _ := file.Seek(0, io.SeekCurrent) // 0 if it fails
			return max(info.Size()-start, 0)
		}
	}
	return 0
}

// mayShowProgress keeps the meter off a terminal on which someone types the input, or may be reading the output.
func (f filter) mayShowProgress(out io.Writer, in io.Reader) bool {
	if f.coded == codedIn {
		file, ok := out.(*os.File)
		return ok && statRegular(file) != nil
	}
	file, ok := in.(*os.File)
	return !ok || !isTerminalFile(file)
}

// transformWatched stops waiting when the command's context ends, as interruptibly does.
func (f filter) transformWatched(cmd *cobra.Command, out io.Writer, in io.Reader) error {
	counted, total, shown := &filterInput{ctx: cmd.Context(), in: in}, bytesLeft(in), f.mayShowProgress(out, in)
	done := make(chan error, 1)
	go func() {
		done <- interruptibly(cmd.Context(), func() error { return f.transform(out, counted, f.options) })
	}()
	_, err := watch(cmd, f.verb, func(w admin.Watcher) (struct{}, error) {
		var ticks <-chan time.Time
		if shown && w.Progress != nil {
			ticks = time.Tick(100 * time.Millisecond)
		}
		for {
			select {
			case err := <-done:
				return struct{}{}, err
			case <-ticks:
				p := admin.Progress{Bytes: counted.bytes.Load()}
				if total > 0 {
					p.TotalBytes = max(total, p.Bytes)
				}
				w.Progress(p)
			}
		}
	})
	return err
}
