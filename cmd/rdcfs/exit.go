package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
)

const (
	exitDone    = 0
	exitFailed  = 1
	exitUsage   = 2
	exitDamaged = 3
)

// usageError marks a mistake in the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// errDamageRemains ends a command that has already listed the damage.
var errDamageRemains = errors.New("the volume is damaged")

// operands accepts from fewest to most operands; a negative most sets no limit.
func operands(fewest, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < fewest:
			return usagef("missing operand; usage: %s", cmd.UseLine())
		case most >= 0 && len(args) > most:
			return usagef("extra operand %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

// report prints err, if any, and returns the exit status that it stands for.
func report(cmd *cobra.Command, err error) int {
	var usage usageError
	var relayed relayedStatus
	switch {
	case err == nil:
		return exitDone
	case errors.As(err, &relayed):
		return int(relayed)
	case errors.Is(err, context.Canceled):
		cmd.PrintErrln("rdcfs: interrupted")
		return exitFailed
	}
	for _, line := range errorLines(err) {
		cmd.PrintErrln("rdcfs:", escapeControls(line))
	}
	switch {
	case errors.As(err, &usage):
		cmd.PrintErrf("Run '%s --help' for more.\n", cmd.CommandPath())
		return exitUsage
	case errors.Is(err, errDamageRemains):
		return exitDamaged
	}
	return exitFailed
}

// errorLines takes joined errors apart, so that any newline left is part of a name.
func errorLines(err error) []string {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok || len(joined.Unwrap()) == 0 || errors.Join(joined.Unwrap()...).Error() != err.Error() {
		return []string{err.Error()}
	}
	var lines []string
	for _, part := range joined.Unwrap() {
		lines = append(lines, errorLines(part)...)
	}
	return slices.Compact(lines)
}

// relayedStatus ends a command whose child process has already said what went wrong.
type relayedStatus int

func (s relayedStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }
