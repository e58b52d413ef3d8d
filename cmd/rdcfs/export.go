package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newExportCommand() *cobra.Command {
	var opts admin.ExportOptions
	cmd := &cobra.Command{
		Use:   "export VOLUME [PATH]",
		Short: "Write a volume's files as a tar stream",
		Long: `Write the contents of PATH, a path inside the volume, to standard output as a pax
tar stream. This needs neither a mount nor root. For a consistent copy of a
volume that is in use, export a snapshot.

Damaged files are reported and left out; the exit status is then 3.`,
		Example: `  rdcfs export store > all.tar
  rdcfs export --snapshot monday store /home/ann | tar -x --xattrs --xattrs-include='*' --acls`,
		Args:              operands(1, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if stdout, ok := cmd.OutOrStdout().(*os.File); ok && isTerminalFile(stdout) {
				return usagef("standard output is a terminal; redirect it to a file or a pipe")
			}
			if cmd.Flags().Changed("snapshot") && opts.Snapshot == "" {
				return usagef("--snapshot needs a name")
			}
			if len(args) == 2 {
				opts.Path = args[1]
			}
			_, err := watch(cmd, "exporting", func(w admin.Watcher) (struct{}, error) {
				opts.Watcher = w
				return struct{}{}, admin.Export(cmd.Context(), args[0], cmd.OutOrStdout(), opts)
			})
			if errors.Is(err, admin.ErrIncomplete) {
				return fmt.Errorf("%w: %w", errDamageRemains, err)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&opts.Snapshot, "snapshot", "", "export the snapshot `NAME` instead of the live tree")
	cmd.Flags().BoolVar(&opts.Dense, "dense", false, "write holes as zeros, for a tar that knows no sparse files, such as BusyBox's")
	return cmd
}
