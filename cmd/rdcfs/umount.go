package main

import (
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newUmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount MOUNTPOINT",
		Aliases: []string{"unmount"},
		Short:   "Unmount a volume",
		Long: `Unmount a volume, and return when everything is durable and its store is closed.
This also clears away a mount whose daemon has died.`,
		Example:           "  rdcfs umount mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE:              func(cmd *cobra.Command, args []string) error { return admin.Unmount(cmd.Context(), args[0]) },
	}
}
