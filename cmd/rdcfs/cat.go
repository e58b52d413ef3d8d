package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newCatCommand() *cobra.Command {
	var snapshot snapshotFlag
	cmd := &cobra.Command{
		Use:   "cat VOLUME PATH...",
		Short: "Print a volume's files without mounting it",
		Long: `Write the content of each PATH, a file inside the volume, to standard output. A
file that is damaged stops before the damage; the exit status is then 1.`,
		Example:           "  rdcfs cat --snapshot monday store etc/fstab",
		Args:              operands(2, -1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) (failures error) {
			for _, path := range args[1:] {
				failures = errors.Join(failures, admin.Cat(cmd.Context(), args[0], string(snapshot), path, cmd.OutOrStdout()))
				if err := cmd.Context().Err(); err != nil {
					return err
				}
			}
			return failures
		},
	}
	cmd.Flags().Var(&snapshot, "snapshot", "read this snapshot instead of the live tree")
	return cmd
}
