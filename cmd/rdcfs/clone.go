package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newCloneCommand() *cobra.Command {
	var opts admin.CloneOptions
	cmd := &cobra.Command{
		Use:   "clone REMOTE|VOLUME STORE",
		Short: "Make a store from a remote or a volume, with all snapshots",
		Long: `Make STORE, a new or empty directory, hold all that the source does. A volume may
be mounted and in use. The clone of an encrypted source has the same password. If
a clone is cut off, run it again.

With --encrypt the source is plain, and the password is the new store's.

With --lazy only the names and attributes are fetched. The data stays in the
remote until it is read, or until 'rdcfs fetch'.

` + remoteHelp,
		Example: `  rdcfs clone s3://backups/laptop store
  rdcfs clone --encrypt store encrypted.store`,
		Args:              operands(2, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			source, err := passwordSourceOf(cmd)
			switch {
			case err != nil:
				return err
			case args[0] == "" || args[1] == "":
				return usagef("an operand is empty; usage: %s", cmd.UseLine())
			case opts.Lazy && opts.Encrypt:
				return usagef("--lazy leaves the data as it is, so it cannot go with --encrypt")
			case opts.Encrypt:
				ctx = encrypting(cmd, source)
			}
			cloned, err := watch(cmd, "cloning", func(w admin.Watcher) (admin.Cloned, error) {
				return admin.Clone(ctx, args[0], args[1], opts, w)
			})
			if err != nil {
				return err
			}
			noticeTo(cmd)(admin.Notice{Path: args[1], Message: "made a new store"})
			if cloned.Damaged {
				return fmt.Errorf("%w: the clone lacks what could not be read, and 'rdcfs fsck' on it names the files", errDamageRemains)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&opts.Lazy, "lazy", false, "fetch only the metadata, and keep REMOTE as the store's remote")
	cmd.Flags().BoolVar(&opts.Encrypt, "encrypt", false, "encrypt the clone of a plain source")
	return cmd
}
