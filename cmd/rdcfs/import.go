package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newImportCommand() *cobra.Command {
	var opts admin.ImportOptions
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "import VOLUME SOURCE DEST",
		Short: "Copy a directory or a tar stream into a volume",
		Long: `Copy the contents of SOURCE, a directory or - for a tar stream on standard input,
into DEST, a path inside the volume. The stream may be compressed with gzip or
zstd. This needs neither a mount nor root, and makes the store if it is missing.

Links, holes, owners, times, extended attributes and ACLs are kept. Files whose
size and mtime are unchanged are skipped, so an import can be run again. A file
that cannot be read is reported and keeps its earlier copy; the exit status is
then 1.`,
		Example: `  rdcfs import --delete store /home /home
  ssh server tar -cz -C /etc . | rdcfs import store - /server/etc`,
		Args:              operands(3, 3),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			volume, source, dest := args[0], args[1], args[2]
			if stdin, ok := cmd.InOrStdin().(*os.File); ok && source == "-" && isTerminalFile(stdin) {
				return usagef("standard input is a terminal; pipe a tar stream in")
			}
			tuneMemory()
			done, err := watch(cmd, "importing", func(w admin.Watcher) (admin.Imported, error) {
				if opts.Watcher = w; source == "-" {
					return admin.ImportTar(cmd.Context(), volume, cmd.InOrStdin(), dest, opts)
				}
				return admin.ImportDir(cmd.Context(), volume, source, dest, opts)
			})
			if err == nil {
				err = printResult(cmd, asJSON, done, describeImport)
			}
			if err == nil && done.Failed > 0 {
				return fmt.Errorf("%s could not be imported", count(done.Failed, "file"))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&opts.Delete, "delete", false, "remove from DEST what SOURCE lacks")
	asJSON.register(cmd)
	return cmd
}

func describeImport(w io.Writer, done admin.Imported) {
	fmt.Fprintf(w, "%d imported (%s), %d unchanged, %d deleted, %d failed\n",
		done.Imported, size(done.Bytes), done.Unchanged, done.Deleted, done.Failed)
}
