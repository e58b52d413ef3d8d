package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newInitCommand() *cobra.Command {
	var encrypt bool
	var codecName string
	cmd := &cobra.Command{
		Use:   "init STORE",
		Short: "Make a new store, plain or encrypted",
		Long: `Make a store with an empty volume in STORE, a directory that is missing or empty.

With --encrypt, or a password's file or command, the store is encrypted. Nobody
can recover a password: if you lose it, you lose the volume.`,
		Example: `  rdcfs init --encrypt store
  rdcfs init --codec zstd --password-file /etc/rdcfs/backup.password /srv/backup.store`,
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			var opts admin.InitOptions
			source, err := passwordSourceOf(cmd)
			if err == nil && cmd.Flags().Changed("codec") {
				opts.Codec, err = parseCodec(codecName)
			}
			if err != nil {
				return err
			}
			ctx, kind := cmd.Context(), "store"
			if encrypt || source.given() {
				ctx, kind = encrypting(cmd, source), "encrypted store"
			}
			if err := admin.Init(ctx, args[0], opts); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "made a new %s in %s\n", kind, quote(args[0]))
			return err
		},
	}
	cmd.Flags().BoolVar(&encrypt, "encrypt", false, "encrypt the store, and ask for a password unless one is given")
	cmd.Flags().StringVar(&codecName, "codec", "", "`NAME` of the root's codec, which new files inherit: "+codecNames())
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("codec", completeCodecs))
	return cmd
}
