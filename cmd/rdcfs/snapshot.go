package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// snapshotFlag is the value of --snapshot. An empty one would silently mean the live tree.
type snapshotFlag string

func (f *snapshotFlag) String() string { return string(*f) }
func (f *snapshotFlag) Type() string   { return "NAME" }

func (f *snapshotFlag) Set(name string) error {
	if *f = snapshotFlag(name); name == "" {
		return errors.New("--snapshot needs a name")
	}
	return nil
}

func newSnapshotCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "snapshot",
		Short: "Take, compare, prune and restore snapshots",
		Long: `A snapshot is a read-only copy of the whole volume, which costs only what
changes afterwards. Browse it at MOUNTPOINT/.snapshots/NAME.`,
		Example: `  rdcfs snapshot create mnt monday
  cp mnt/.snapshots/monday/notes.txt .`,
	}, newSnapshotCreateCommand(), newSnapshotListCommand(), newSnapshotDiffCommand(), newSnapshotDeleteCommand(),
		newSnapshotPruneCommand(), newSnapshotHoldCommand(), newSnapshotReleaseCommand(), newSnapshotRestoreCommand())
}

func newSnapshotCreateCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "create VOLUME [NAME]",
		Short: "Take a snapshot",
		Long: `Take a snapshot, atomically and durably. It has the writes that the kernel is still
caching too. Without a NAME it gets one from the local time, such as
2026-03-14_040000, which is printed.`,
		Example: `  rdcfs snapshot create mnt
  rdcfs snapshot create mnt before-upgrade`,
		Args:              operands(1, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var created admin.Snapshot
			if len(args) == 2 {
				created, err = admin.CreateSnapshot(cmd.Context(), args[0], args[1])
			} else {
				warnOfUnreadZone(cmd)
				created, err = admin.CreateDatedSnapshot(cmd.Context(), args[0])
			}
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, created, func(w io.Writer, s admin.Snapshot) {
				if len(args) == 1 {
					fmt.Fprintln(w, s.Name)
				}
			})
		},
	}
	asJSON.register(cmd)
	return cmd
}

func newSnapshotListCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "list VOLUME",
		Short: "List the snapshots, oldest first",
		Long: `List the snapshots, oldest first. SIZE is the sum of a snapshot's file sizes, and
STORED is what du would show of it, most of which snapshots usually share. Those
that cannot be deleted are marked "held".`,
		Example:           "  rdcfs snapshot list mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			all, err := admin.ListSnapshots(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, append([]admin.Snapshot{}, all...), describeSnapshots)
		},
	}
	asJSON.register(cmd)
	return cmd
}

func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

func describeSnapshots(w io.Writer, all []admin.Snapshot) {
	rows := [][]string{{"NAME", "TIME", "INODES", "SIZE", "STORED"}}
	for _, s := range all {
		rows = append(rows, []string{quote(s.Name), localTime(s.Time), humanize.Comma(s.Inodes), size(s.LogicalBytes), size(s.StoredBytes), heldMark(s)})
	}
	printTable(w, "llrrrl", rows)
}

func heldMark(s admin.Snapshot) string {
	if s.Held {
		return "held"
	}
	return ""
}

func completeSnapshots(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return completeDirs(cmd, args, typed)
	}
	all, _ := admin.ListSnapshots(cmd.Context(), args[0])
	var names []string
	for _, s := range all {
		if !slices.Contains(args[1:], s.Name) {
			names = append(names, s.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// onSnapshots completes a command that does one thing to each snapshot that it is given.
func onSnapshots(do func(ctx context.Context, volume string, names ...string) ([]admin.Snapshot, error), cmd *cobra.Command) *cobra.Command {
	var asJSON jsonFlag
	cmd.Args, cmd.ValidArgsFunction = operands(2, -1), completeSnapshots
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		done, err := do(cmd.Context(), args[0], args[1:]...)
		if err != nil {
			return err
		}
		return printResult(cmd, asJSON, done, func(io.Writer, []admin.Snapshot) {})
	}
	asJSON.register(cmd)
	return cmd
}

func newSnapshotDeleteCommand() *cobra.Command {
	return onSnapshots(admin.DeleteSnapshots, &cobra.Command{
		Use:   "delete VOLUME NAME...",
		Short: "Delete snapshots",
		Long: `Delete snapshots. If one of them is missing or held, none is deleted. What only they
had is freed in the background, or at once by 'rdcfs gc'.`,
		Example: "  rdcfs snapshot delete mnt monday tuesday",
	})
}

// restored is the result of a restore.
type restored struct {
	Restored string         `json:"restored"`
	Saved    admin.Snapshot `json:"saved"`
}

func newSnapshotRestoreCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "restore VOLUME NAME",
		Short: "Return the whole volume to a snapshot",
		Long: `Save the present state as a new snapshot, then make the volume equal to the named
one. The volume must be unmounted. To get single files back, copy them from
MOUNTPOINT/.snapshots/NAME instead.`,
		Example: `  rdcfs umount mnt
  rdcfs snapshot restore store monday`,
		Args:              operands(2, 2),
		ValidArgsFunction: completeSnapshots,
		RunE: func(cmd *cobra.Command, args []string) error {
			saved, err := watch(cmd, "restoring", func(w admin.Watcher) (admin.Snapshot, error) {
				return admin.RestoreSnapshot(cmd.Context(), args[0], args[1], w)
			})
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, restored{args[1], saved}, func(w io.Writer, r restored) {
				fmt.Fprintf(w, "restored %s; the state before is in the snapshot %s\n", quote(r.Restored), r.Saved.Name)
			})
		},
	}
	asJSON.register(cmd)
	return cmd
}
