package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newKeyCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "key",
		Short: "List and change an encrypted volume's passwords",
		Long: `An encrypted volume has a key for each password that opens it. These commands
need one of those passwords, even if the volume is mounted. They rewrite no data,
so a copy of the store from before a change still opens with the old password.`,
		Example: `  rdcfs key list store
  rdcfs key passwd store`,
	},
		newKeyListCommand(),
		newKeyMakingCommand("add", "Let another password open a volume", "added key %s\n", admin.AddKey),
		newKeyMakingCommand("passwd", "Replace the password that you give", "changed the password; its key is now %s\n", admin.ChangeKey),
		newKeyRemoveCommand(),
	)
}

func newKeyListCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:               "list VOLUME",
		Short:             "List the keys, the oldest first",
		Long:              "Print each key's ID and when it was made. The one whose password you gave is marked as current.",
		Example:           "  rdcfs key list store",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			keys, err := admin.ListKeys(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, keys, describeKeys)
		},
	}
	asJSON.register(cmd)
	return cmd
}

func describeKeys(w io.Writer, keys []admin.Key) {
	rows := make([][]string, len(keys))
	for i, key := range keys {
		if rows[i] = []string{key.ID, key.Created.Local().Format(time.DateTime)}; key.Current {
			rows[i] = append(rows[i], "current")
		}
	}
	printTable(w, "lll", rows)
}

func newKeyMakingCommand(name, summary, done string, makeKey func(context.Context, string, func() (string, error)) (admin.Key, error)) *cobra.Command {
	const flag = "new-password-file"
	var source passwordSource
	cmd := &cobra.Command{
		Use:   name + " VOLUME",
		Short: summary,
		Example: fmt.Sprintf(`  rdcfs key %s store
  rdcfs key %[1]s --password-file old.txt --new-password-file new.txt store`, name),
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed(flag) && !source.given() {
				return usagef("--%s needs a value", flag)
			}
			key, err := makeKey(cmd.Context(), args[0], func() (string, error) {
				if source.given() {
					return source.get(cmd.Context(), args[0])
				}
				return askNewPassword(cmd.Context(), flag)
			})
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), done, key.ID)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&source.file, flag, "", "read the new password from `FILE`, and do not ask")
	return cmd
}

func newKeyRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "remove VOLUME ID",
		Short:             "Remove a key, unless it is the last",
		Example:           "  rdcfs key remove store 5f3a9c01",
		Args:              operands(2, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			return admin.RemoveKey(cmd.Context(), args[0], args[1])
		},
	}
}
