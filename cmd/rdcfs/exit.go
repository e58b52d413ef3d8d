package main

import (
	"context"
	"errors"
	"fmt"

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
	switch {
	case err == nil:
		return exitDone
	case errors.As(err, &usage):
		cmd.PrintErrf("rdcfs: %v\nRun '%s --help' for more.\n", err, cmd.CommandPath())
		return exitUsage
	case errors.Is(err, context.Canceled):
		cmd.PrintErrln("rdcfs: interrupted")
		return exitFailed
	case errors.Is(err, errDamageRemains):
		cmd.PrintErrf("rdcfs: %v\n", err)
		return exitDamaged
	default:
		cmd.PrintErrf("rdcfs: %v\n", err)
		return exitFailed
	}
}
