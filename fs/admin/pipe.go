package admin

import (
	"cmp"
	"context"
	"os"

	"golang.org/x/sys/unix"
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
