package main

import (
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newFetchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "fetch VOLUME",
		Short: "Bring data back from the remote to the disk",
		Long: `Fetch the data that only the volume's remote has, as far as the setting
keep-local allows. Changing that setting does the same.`,
		Example:           "  rdcfs fetch mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE:              func(cmd *cobra.Command, args []string) error { return fetch(cmd, args[0]) },
	}
}

func fetch(cmd *cobra.Command, volume string) error {
	_, err := watch(cmd, "fetching", func(w admin.Watcher) (struct{}, error) {
		return struct{}{}, admin.Fetch(cmd.Context(), volume, w)
	})
	return err
}
