package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// interruption is the signal that cancelled a command.
type interruption struct{ signal syscall.Signal }

func (i interruption) Error() string { return i.signal.String() }
func (i interruption) Unwrap() error { return context.Canceled }

// untilSignal returns a context that ends when the program is told to stop.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() { cancel(interruption{(<-signals).(syscall.Signal)}) }()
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
	signal.Reset(cause.signal)
	if syscall.Kill(os.Getpid(), cause.signal) == nil && !signal.Ignored(cause.signal) {
		time.Sleep(time.Second) // another thread may get it
	}
	const shellOffset = 128
	return shellOffset + int(cause.signal)
}
