package main

import (
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newSnapshotHoldCommand() *cobra.Command {
	return onSnapshots(admin.HoldSnapshots, &cobra.Command{
		Use:   "hold VOLUME NAME...",
		Short: "Keep snapshots from being deleted",
		Long: `Keep snapshots until 'release': 'delete' refuses them, and 'prune' keeps them
besides those that its rules keep. If a NAME is wrong, nothing is held.`,
		Example: "  rdcfs snapshot hold mnt before-upgrade",
	})
}

func newSnapshotReleaseCommand() *cobra.Command {
	return onSnapshots(admin.ReleaseSnapshots, &cobra.Command{
		Use:     "release VOLUME NAME...",
		Short:   "Let held snapshots be deleted again",
		Long:    "Undo 'hold'. This deletes nothing, but the next 'prune' may.",
		Example: "  rdcfs snapshot release mnt before-upgrade",
	})
}
