package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newSnapshotDiffCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "diff VOLUME OLD [NEW]",
		Short: "List what changed since a snapshot",
		Long: `List the paths that were added (+), changed (M) and removed (-) from the snapshot OLD
to the snapshot NEW, or to the live tree.

A file has changed if its content, type, mode, owner, mtime, chattr flags or extended
attributes differ. One that was renamed is removed and added, as is all in a renamed
directory. The exit status is 0 whether or not anything differs.`,
		Example: `  rdcfs snapshot diff mnt monday
  rdcfs snapshot diff store monday tuesday`,
		Args:              operands(2, 3),
		ValidArgsFunction: completeSnapshots,
		RunE: func(cmd *cobra.Command, args []string) error {
			var after string
			if len(args) == 3 {
				if after = args[2]; after == "" {
					return usagef("NEW is empty; to compare with the live tree, leave it out")
				}
			}
			out := bufio.NewWriter(cmd.OutOrStdout())
			array := jsonArray[jsonChange]{out: out}
			err := admin.Diff(cmd.Context(), args[0], args[1], after, func(c admin.Change) error {
				if asJSON {
					return array.add(jsonChange{string(c.Kind), c.Path})
				}
				return printChange(out, c)
			})
			if err := cmd.Context().Err(); err != nil {
				return err // and the visitor may still be running
			}
			if bool(asJSON) && err == nil {
				err = array.end()
			}
			return errors.Join(err, out.Flush())
		},
	}
	asJSON.register(cmd)
	return cmd
}

type jsonChange struct {
	Change string `json:"change"`
	Path   string `json:"path"`
}

func printChange(w io.Writer, c admin.Change) error {
	_, err := fmt.Fprintf(w, "%c %s\n", c.Kind, quote(c.Path))
	return err
}
