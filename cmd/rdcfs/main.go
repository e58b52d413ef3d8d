// Command rdcfs mounts and maintains a transparently compressed filesystem.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	os.Exit(run(os.Args))
}

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()

	root := newRootCommand()
	root.SetArgs(args[1:])
	cmd, err := root.ExecuteContextC(ctx)
	return report(cmd, err)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "rdcfs",
		Short:         "A transparently compressed filesystem",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	root.AddCommand(newCompressCommand(), newDecompressCommand())
	return root
}
