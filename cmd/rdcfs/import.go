package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newImportCommand() *cobra.Command {
	var opts admin.ImportOptions
	var asJSON jsonFlag
	var codecName string
	var verbose bool
	cmd := &cobra.Command{
		Use:   "import VOLUME SOURCE DEST",
		Short: "Copy a directory, a tar archive or a file into a volume",
		Long: `Copy SOURCE into DEST, a directory inside the volume; . and / name its root. This
needs neither a mount nor root, and makes the store if it is missing.

Of a directory, the contents are copied. A tar archive is unpacked, whether plain
or compressed with gzip, zstd, xz, bzip2 or lz4, and - reads one from standard
input. Any other file is copied as it is.

Links, holes, owners, times, extended attributes and ACLs are kept. Files whose
size and mtime are unchanged are skipped, so an import can be run again. A file
that cannot be read is reported and keeps its earlier copy; the exit status is
then 1.`,
		Example: `  rdcfs import --delete --exclude .cache/ store /home /home
  rdcfs import store site.tar.xz /site
  ssh server tar -cz -C /etc . | rdcfs import store - /server/etc`,
		Args: operands(3, 3),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if cmd.Flags().Changed("codec") {
				if opts.Codec, err = parseCodec(codecName); err != nil {
					return err
				}
			}
			if verbose && bool(asJSON) {
				return usagef("--verbose prints lines of text, and does not go with --json")
			}
			return runImport(cmd, args[0], args[1], args[2], opts, asJSON, verbose || opts.DryRun && !bool(asJSON))
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVar(&opts.Delete, "delete", false, "remove from DEST what SOURCE lacks")
	flags.BoolVar(&opts.AllowEmpty, "allow-empty", false, "let --delete empty DEST for an archive without members")
	flags.Var(patternFlag{&opts.Exclude}, "exclude", "neither import nor delete what matches, as in .gitignore")
	flags.Var(patternFileFlag{&opts.Exclude}, "exclude-from", "read such patterns from a file, one to a line")
	flags.BoolVarP(&opts.OneFileSystem, "one-file-system", "x", false, "keep out of what is mounted within SOURCE")
	flags.BoolVarP(&opts.DryRun, "dry-run", "n", false, "list what would change, and change nothing")
	flags.BoolVarP(&verbose, "verbose", "v", false, "list what is added (+), changed (M) and removed (-)")
	flags.BoolVar(&opts.Checksum, "checksum", false, "compare content too, and so replace damaged copies")
	flags.StringVar(&codecName, "codec", "", "`NAME` of the codec for what is copied, if not its directory's: "+codecNames())
	flags.BoolVar(&opts.IgnoreZeros, "ignore-zeros", false, "read on past the end of an archive, for archives that were joined")
	asJSON.register(cmd)
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("codec", completeCodecs))
	return cmd
}

func runImport(cmd *cobra.Command, volume, source, dest string, opts admin.ImportOptions, asJSON jsonFlag, verbose bool) error {
	stdin, isFile := cmd.InOrStdin().(*os.File)
	switch {
	case dest == "":
		return usagef("DEST is empty; to import into the volume's root, give . or /")
	case source == "":
		return usagef("SOURCE is empty; name a directory or a file, or give - for standard input")
	case source == "-" && isFile && isTerminalFile(stdin):
		return usagef("standard input is a terminal; pipe a tar stream in")
	}
	tuneMemory()
	cmd.SetOut(&impatientWriter{ctx: cmd.Context(), out: cmd.OutOrStdout()})
	var listErr error
	done, err := watch(cmd, "importing", func(w admin.Watcher) (admin.Imported, error) {
		if verbose {
			w.Progress = nil // the list shows it, and would run into the meter
			w.Change = func(c admin.Change) {
				if listErr == nil {
					listErr = printChange(cmd.OutOrStdout(), c)
				}
			}
		}
		if opts.Watcher = w; source == "-" {
			return admin.ImportTar(cmd.Context(), volume, cmd.InOrStdin(), dest, opts)
		}
		return admin.Import(cmd.Context(), volume, source, dest, opts)
	})
	// What a failed import did stays done, so it is told too.
	if err == nil || done != (admin.Imported{}) {
		describe := func(w io.Writer, done admin.Imported) { describeImport(w, done, volume, opts.DryRun) }
		err = errors.Join(err, listErr, printResult(cmd, asJSON, done, describe))
	}
	return cmp.Or(err, done.Err())
}

func describeImport(w io.Writer, done admin.Imported, volume string, dryRun bool) {
	fmt.Fprintf(w, "%d imported (%s), %d unchanged, %d deleted, %d failed\n",
		done.Imported, size(done.Bytes), done.Unchanged, done.Deleted, done.Failed)
	switch {
	case dryRun && done.NewStore:
		fmt.Fprintf(w, "dry run: nothing was changed; the import would make a new store in %s\n", quote(volume))
	case dryRun:
		fmt.Fprintln(w, "dry run: nothing was changed")
	case done.NewStore:
		fmt.Fprintf(w, "made a new store in %s\n", quote(volume))
	}
}
