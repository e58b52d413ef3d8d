package main

import (
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// newManCommand serves the package build.
func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "man DIR",
		Short:   "Write the manual pages",
		Example: "  rdcfs man /usr/local/share/man/man8",
		Hidden:  true,
		Args:    operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for _, root := range []*cobra.Command{cmd.Root(), newMountHelper()} {
				root.DisableAutoGenTag = true
				header := &doc.GenManHeader{Section: "8", Source: "rdcfs " + version, Manual: "rdcfs manual"}
				if err := doc.GenManTree(root, header, args[0]); err != nil {
					return err
				}
			}
			return nil
		},
	}
}
