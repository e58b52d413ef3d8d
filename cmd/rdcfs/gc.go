package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newGCCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "gc VOLUME",
		Short: "Give unused space back to the disk now",
		Long: `Compact the store: its blocks, its index and its journal. A mounted volume does
most of this by itself, in the background, and stays usable meanwhile.`,
		Example:           "  rdcfs gc mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			done, err := watch(cmd, "compacting", func(w admin.Watcher) (admin.Collected, error) {
				return admin.Collect(cmd.Context(), args[0], w)
			})
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, done, func(w io.Writer, done admin.Collected) {
				fmt.Fprintf(w, "freed %s; the volume takes %s\n", size(done.BytesBefore-done.BytesAfter), size(done.BytesAfter))
			})
		},
	}
	asJSON.register(cmd)
	return cmd
}
