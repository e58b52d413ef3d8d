package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newStatCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "stat PATH...",
		Short: "Show what files hold and what they take",
		Long: `Add up the files and trees at PATH, by codec. LOGICAL is their data, without
holes; UNIQUE counts a shared block once; STORED is what that takes.

For a volume's root, or a store, also show where the rest of the store goes.`,
		Example: `  rdcfs stat mnt
  rdcfs stat --json mnt/photos mnt/mail`,
		Args: operands(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			usage, err := watch(cmd, "counting", func(w admin.Watcher) (admin.Usage, error) {
				return admin.Stat(cmd.Context(), args, w)
			})
			if err != nil && (cmd.Context().Err() != nil || usage.Files == 0 && usage.Volume == nil) {
				return err
			}
			return errors.Join(err, printResult(cmd, asJSON, usage, describeUsage))
		},
	}
	asJSON.register(cmd)
	return cmd
}

func describeUsage(w io.Writer, usage admin.Usage) {
	fmt.Fprintf(w, "%s of %s, stored in %s\n\n", count(usage.Files, "file"), size(usage.LogicalBytes), size(usage.StoredBytes))
	row := func(name string, u admin.CodecUsage) []string {
		return []string{name, size(u.LogicalBytes), size(u.UniqueBytes), size(u.StoredBytes), percent(u.StoredBytes, u.UniqueBytes)}
	}
	rows := [][]string{{"CODEC", "LOGICAL", "UNIQUE", "STORED", "RATIO"}}
	var total admin.CodecUsage
	for _, c := range codec.All() {
		if u, used := usage.Codecs[c]; used {
			rows = append(rows, row(c.String(), u))
			total.LogicalBytes += u.LogicalBytes
			total.UniqueBytes += u.UniqueBytes
			total.StoredBytes += u.StoredBytes
		}
	}
	printTable(w, "lrrrr", append(rows, row("total", total)))
	if v := usage.Volume; v != nil {
		fmt.Fprintln(w)
		printTable(w, "lr", [][]string{
			{"Saved by compression", size(v.CompressionSavedBytes)},
			{"Saved by sharing", size(v.SharingSavedBytes)},
			{"Held by snapshots alone", size(v.SnapshotBytes)},
			{"Index and journal", size(v.MetadataBytes)},
			{"Parity", size(v.ParityBytes)},
			{"Garbage that gc would free", size(v.ReclaimableBytes)},
		})
	}
	for _, r := range usage.Remotes {
		describeRemote(w, r)
	}
}

func describeRemote(w io.Writer, r admin.RemoteStatus) {
	pushed, behind := "never", "nothing"
	if !r.Pushed.IsZero() {
		pushed = r.Pushed.Local().Format(time.DateTime)
	}
	if !r.BehindSince.IsZero() {
		behind = size(r.BehindBytes) + ", and the changes since " + r.BehindSince.Local().Format(time.DateTime)
	}
	rows := [][]string{{"Remote", quote(r.Remote)}, {"Last push", pushed}, {"Behind by", behind}, {"In the remote alone", size(r.RemoteOnlyBytes)}}
	if r.LastError != "" {
		rows = append(rows, []string{"Last error", escapeControls(r.LastError)})
	}
	fmt.Fprintln(w)
	printTable(w, "ll", rows)
}
