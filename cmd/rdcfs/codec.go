package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newCodecCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "codec",
		Short: "Show or change how files are compressed",
		Long: `Each file has a codec for its later writes, and each directory one for its new
files. The extended attribute user.rdcfs.codec gets and sets it too.

    rdc       the fastest, and the default
    rdc-max   smaller and slow to write, as fast as rdc to read
    zstd      the smallest on most data
    lzw, rlw  the classic dictionary coders; rlw suits data full of runs
    rle       runs of equal bytes only
    auto      the smallest of rdc, lzw and rlw for each block
    none      no compression`,
		Example: `  rdcfs codec get mnt/mail
  rdcfs codec set -r zstd mnt/mail`,
	}, newCodecGetCommand(), newCodecSetCommand())
}

type pathCodec struct {
	Path  string      `json:"path"`
	Codec codec.Codec `json:"codec"`
}

func newCodecGetCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:     "get PATH...",
		Short:   "Show the codec of files and directories",
		Long:    "Show the codec of files and directories in a mounted volume. A store, mounted or not, stands for its root.",
		Example: "  rdcfs codec get mnt/mail mnt/photos/*",
		Args:    operands(1, -1),
		RunE: func(cmd *cobra.Command, args []string) (failures error) {
			found := []pathCodec{}
			for _, path := range args {
				if c, err := admin.GetCodecContext(cmd.Context(), path); err != nil {
					failures = errors.Join(failures, err)
				} else {
					found = append(found, pathCodec{path, c})
				}
			}
			return errors.Join(failures, printResult(cmd, asJSON, found, func(w io.Writer, found []pathCodec) {
				for _, f := range found {
					fmt.Fprintf(w, "%-7s  %s\n", f.Codec, quote(f.Path))
				}
			}))
		},
	}
	asJSON.register(cmd)
	return cmd
}

func newCodecSetCommand() *cobra.Command {
	var asJSON jsonFlag
	var recursive bool
	cmd := &cobra.Command{
		Use:   "set NAME PATH...",
		Short: "Set the codec, and recode the data that is there",
		Long: `Set the codec of files and directories, and recode the files' data. They can
stay in use, and keep their times. Blocks that have the codec already are
skipped, so an interrupted run can simply be repeated. A store, mounted or not,
stands for its root.

NAME is one of ` + codecNames() + ".",
		Example: `  rdcfs codec set lzw mnt/notes.txt
  rdcfs codec set -r zstd mnt/mail`,
		Args: operands(2, -1),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return completeCodecs(cmd, args, typed)
			}
			return nil, cobra.ShellCompDirectiveDefault
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := parseCodec(args[0])
			if err != nil {
				return err
			}
			done, err := watch(cmd, "recoding", func(w admin.Watcher) (admin.Recoded, error) {
				return admin.SetCodec(cmd.Context(), c, args[1:], recursive, w)
			})
			if err == nil || done.Files > 0 && cmd.Context().Err() == nil {
				err = errors.Join(err, printResult(cmd, asJSON, done, describeRecoded))
			}
			if done.DamagedFiles > 0 {
				return errors.Join(err, fmt.Errorf("%w: run 'rdcfs fsck' on it", errDamageRemains))
			}
			return err
		},
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "also everything inside the directories")
	asJSON.register(cmd)
	return cmd
}

func describeRecoded(w io.Writer, done admin.Recoded) {
	if done.Files > 0 {
		fmt.Fprintf(w, "%s: %s recoded, %s done already\n", count(done.Files, "file"), size(done.RecodedBytes), size(done.SkippedBytes))
	}
}

func completeCodecs(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return strings.Split(codecNames(), ", "), cobra.ShellCompDirectiveNoFileComp
}

func codecNames() string {
	var names []string
	for _, c := range codec.All() {
		names = append(names, c.String())
	}
	return strings.Join(names, ", ")
}
