package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newConfigCommand() *cobra.Command {
	var asJSON jsonFlag
	var unset bool
	cmd := &cobra.Command{
		Use:   "config VOLUME [KEY [VALUE]]",
		Short: "Show or change a volume's settings",
		Long: `Show all settings, show the value of KEY, or set it. Settings are kept in the
store, and apply at once, mounted or not.

    parity         on     whether new data gets the parity that heals damage
    max-size       none   the most that the volume may take; past it, it is full
    remote         none   where push goes, and where data that the disk lacks comes from
    push-every     5m     how soon a mounted volume pushes a change by itself, or off
    keep-local     all    how much data stays on the disk once the remote has it
    upload-limit   none   in bytes a second
    remote-grace   24h    how long the remote keeps what it no longer needs

Write a duration as 90s, 12h or 30d.
Write a size as 500M, 10GiB or 1.5TB. M and MiB count in 1,024s, and MB in 1,000s.`,
		Example: `  rdcfs config mnt
  rdcfs config mnt max-size 10GiB
  rdcfs config --unset mnt max-size`,
		Args:              operands(1, 3),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			switch {
			case unset && len(args) != 2:
				return usagef("--unset takes a VOLUME and a KEY")
			case unset:
				err = admin.UnsetSetting(cmd.Context(), args[0], args[1])
			case len(args) == 3:
				err = admin.SetSetting(cmd.Context(), args[0], args[1], args[2])
			}
			if err == nil && (unset || len(args) == 3) && args[1] == "keep-local" {
				err = fetch(cmd, args[0])
			}
			if changed := unset || len(args) == 3; err == nil && (!changed || bool(asJSON)) {
				err = showSettings(cmd, asJSON, args[0], args[1:min(len(args), 2)])
			}
			if errors.Is(err, admin.ErrBadSetting) {
				return usageError{err}
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&unset, "unset", false, "return KEY to its default")
	asJSON.register(cmd)
	return cmd
}

func showSettings(cmd *cobra.Command, asJSON jsonFlag, volume string, keys []string) error {
	settings, err := admin.Settings(cmd.Context(), volume, keys...)
	if err != nil {
		return err
	}
	values := map[string]string{}
	var rows [][]string
	for _, s := range settings {
		values[s.Key], rows = s.Value, append(rows, []string{s.Key, quote(s.Value)})
	}
	return printResult(cmd, asJSON, values, func(w io.Writer, values map[string]string) {
		if len(keys) == 1 {
			fmt.Fprintln(w, quote(values[keys[0]]))
		} else {
			printTable(w, "ll", rows)
		}
	})
}
