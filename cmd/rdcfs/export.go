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
	var dir string
	var force bool
	cmd := &cobra.Command{
		Use:   "export VOLUME [PATH]",
		Short: "Write a volume's files as a tar stream, or into a directory",
		Long: `Write the contents of PATH, a path inside the volume, to standard output as a pax
tar stream. This needs neither a mount nor root. For a consistent copy of a
volume that is in use, export a snapshot.

With --to, unpack them into a directory instead. That replaces files of the same
names, after asking if there is a terminal, and removes nothing else.

Damaged files are reported and left out; the exit status is then 3.`,
		Example: `  rdcfs export store > all.tar
  rdcfs export --snapshot monday store /home/ann | tar -x --xattrs --xattrs-include='*' --acls
  rdcfs export --snapshot monday --to recovered store /home/ann`,
		Args:              operands(1, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("to") && dir == "" {
				return usagef("--to needs a directory")
			} else if stdout, ok := cmd.OutOrStdout().(*os.File); ok && dir == "" && isTerminalFile(stdout) {
				return usagef("standard output is a terminal; redirect it to a file or a pipe, or give --to")
			} else if dir != "" && !force {
				if err := confirmUnpacking(cmd, dir); err != nil {
					return err
				}
			}
			if len(args) == 2 {
				opts.Path = args[1]
			}
			_, err := watch(cmd, "exporting", func(w admin.Watcher) (struct{}, error) {
				if opts.Watcher = w; dir != "" {
					return struct{}{}, admin.ExportTo(cmd.Context(), args[0], dir, opts)
				}
				return struct{}{}, admin.Export(cmd.Context(), args[0], cmd.OutOrStdout(), opts)
			})
			if errors.Is(err, admin.ErrIncomplete) {
				return fmt.Errorf("%w: %w", errDamageRemains, err)
			}
			return err
		},
	}
	cmd.Flags().Var((*snapshotFlag)(&opts.Snapshot), "snapshot", "export this snapshot instead of the live tree")
	cmd.Flags().StringVar(&dir, "to", "", "unpack into the directory `DIR`")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "unpack into a DIR that has files without asking")
	cmd.Flags().BoolVar(&opts.Dense, "dense", false, "write holes as zeros, for a tar that knows no sparse files, such as BusyBox's")
	return cmd
}

func confirmUnpacking(cmd *cobra.Command, dir string) error {
	terminal := askingTerminal(cmd)
	if entries, _ := os.ReadDir(dir); terminal == nil || len(entries) == 0 {
		return nil
	}
	if yes, err := ask(cmd, terminal, quote(dir)+" is not empty; replace files of the same names?"); yes || err != nil {
		return err
	}
	return errors.New("nothing was unpacked; name another directory, or give --force")
}
