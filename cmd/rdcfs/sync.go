package main

import (
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newSyncCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "sync MOUNTPOINT",
		Short: "Make all writes to a volume durable",
		Long: `Return when everything that was written to the volume is durable. Use this in
place of sync(1), which the kernel does not pass on to FUSE filesystems.`,
		Example:           "  rsync -a ~/Documents mnt/ && rdcfs sync mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE:              func(cmd *cobra.Command, args []string) error { return admin.Sync(cmd.Context(), args[0]) },
	}
}
