package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// interruption is the signal that cancelled a command.
type interruption struct{ signal syscall.Signal }

func (i interruption) Error() string { return i.signal.String() }
func (i interruption) Unwrap() error { return context.Canceled }

// cleanUpTime is how long a command may go on after a signal. One that is stuck,
// on a pipe, a disk or a daemon, then dies as in a crash, which a store survives.
const cleanUpTime = 4 * time.Second

// serving says that this process has a mount, which it serves until the last file is closed.
var serving atomic.Bool

// untilSignal returns a context that ends when the program is told to stop.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() {
		received := (<-signals).(syscall.Signal)
		cancel(interruption{received})
		time.Sleep(cleanUpTime)
		if !serving.Load() {
			os.Exit(dieOf(received))
		}
	}()
	return ctx
}

// passSignalOn dies of the signal that ended ctx, if one did. A shell stops its
// script only for a command that was killed, and not for one that exited.
func passSignalOn(ctx context.Context, cmd *cobra.Command, status int) int {
	cause, interrupted := errors.AsType[interruption](context.Cause(ctx))
	// A signal is the usual way to end a daemon.
	if !interrupted || status == exitDone && (cmd.Name() == "mount" || cmd.Name() == "mount.rdcfs") {
		return status
	}
	return dieOf(cause.signal)
}

// dieOf returns the exit status that stands for a signal, if that is ignored.
func dieOf(fatal syscall.Signal) int {
	signal.Reset(fatal)
	if syscall.Kill(os.Getpid(), fatal) == nil && !signal.Ignored(fatal) {
		time.Sleep(500 * time.Millisecond) // another thread may get it
	}
	const shellOffset = 128
	return shellOffset + int(fatal)
}

// impatientWriter gives up on a reader that has stalled, once ctx has ended. So
// work that reports through it can still close its store.
type impatientWriter struct {
	ctx     context.Context
	out     io.Writer
	stalled bool
}

func (w *impatientWriter) Write(p []byte) (int, error) {
	if w.stalled {
		return 0, w.ctx.Err()
	}
	type result struct {
		n   int
		err error
	}
	done, own := make(chan result, 1), bytes.Clone(p)
	go func() {
		n, err := w.out.Write(own)
		done <- result{n, err}
	}()
	select {
	case r := <-done:
		return r.n, r.err
	case <-w.ctx.Done():
	}
	select {
	case r := <-done:
		return r.n, r.err
	case <-time.After(cleanUpTime / 8):
		w.stalled = true
		return 0, w.ctx.Err()
	}
}
