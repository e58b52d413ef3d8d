package admin

import (
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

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

// callInto runs an operation that writes to its file, while consume reads that.
// If ctx ends, consume may still be running.
func (op operation[In, Out]) callInto(ctx context.Context, volume string, watcher Watcher, in In, consume func(io.Reader) error) (out Out, err error) {
	r, w, err := newPipe()
	if err != nil {
		return out, err
	}
	consumed := make(chan error, 1)
	go func() { consumed <- errors.Join(consume(r), r.Close()) }()
	defer context.AfterFunc(ctx, func() { _ = w.SetDeadline(time.Now()) })()
	out, err = op.call(ctx, volume, request{watcher: watcher, file: w}, in)
	_ = w.Close() // a pipe has nothing to flush, and the operation may have closed it
	select {
	case <-ctx.Done():
		return out, ctx.Err()
	case consumeErr := <-consumed:
		// When one end fails, the other finds the pipe cut off or broken.
		if errors.Is(consumeErr, io.ErrUnexpectedEOF) || errors.Is(consumeErr, tarfile.ErrNoEndMarker) {
			return out, cmp.Or(err, consumeErr)
		}
		return out, cmp.Or(consumeErr, err)
	}
}

func copyTo(out io.Writer) func(io.Reader) error {
	return func(r io.Reader) error {
		_, err := io.Copy(out, r)
		return err
	}
}

// decodeEach visits the values that an operation encodes, until visit fails.
func decodeEach[Item Entry | Change](visit func(Item) error) func(io.Reader) error {
	return func(r io.Reader) error {
		for decoder := gob.NewDecoder(r); ; {
			var item Item
			if err := decoder.Decode(&item); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			} else if err := visit(item); err != nil {
				return err
			}
		}
	}
}

// unlessCancelled stops waiting when ctx ends, since nothing wakes a call that is blocked on a pipe.
func unlessCancelled[Result any](ctx context.Context, call func() (Result, error)) (none Result, _ error) {
	var result Result
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		// Ctrl-C also ends the program that feeds us, which looks like a bad input.
		return result, cmp.Or(ctx.Err(), err)
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
