package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newFsckCommand() *cobra.Command {
	var asJSON jsonFlag
	var repair bool
	cmd := &cobra.Command{
		Use:   "fsck VOLUME",
		Short: "Check a volume, and repair it on request",
		Long: `Check the structure of a volume, its counts of references, and the content of
every block, snapshots included. The volume may be mounted and in use.

Without --repair, nothing is changed. Repair heals data from its parity or from the
remote, heals the index and the journal from each other, puts the structure right,
and sends again what the remote has lost. It never hides damaged data: that reads
as an I/O error until it is overwritten or deleted.

VOLUME may be a remote, which is then read whole.

The exit status is 3 if damage remains. It is 1 if the volume's remote cannot be
checked or has another writer, or the last push has failed. A password that you
give is tried even if the volume is mounted.`,
		Example: `  rdcfs fsck mnt
  rdcfs fsck --repair store`,
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := watch(cmd, "checking", func(w admin.Watcher) (admin.CheckReport, error) {
				return admin.Check(cmd.Context(), args[0], repair, w)
			})
			if err == nil {
				err = printResult(cmd, asJSON, report, describeCheck)
			}
			if err != nil || report.Sound() {
				return err
			}
			return verdictOn(report, repair, blockstore.IsRemote(args[0]))
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "repair what can be repaired")
	asJSON.register(cmd)
	return cmd
}

func describeCheck(w io.Writer, report admin.CheckReport) {
	for _, p := range report.Problems {
		label := "problem"
		if p.Repaired {
			label = "repaired"
		}
		fmt.Fprintf(w, "%s: %s\n", label, escapeControls(p.Description))
	}
	for _, file := range report.Damaged {
		ranges := make([]string, len(file.Ranges))
		for i, r := range file.Ranges {
			ranges[i] = fmt.Sprintf("%d-%d", r.Start, r.End-1)
		}
		fmt.Fprintf(w, "damaged: %s: bytes %s\n", quote(file.Path), strings.Join(ranges, ", "))
	}
	if report.Sound() {
		fmt.Fprintf(w, "clean: %s\n", count(int64(report.Inodes), "inode"))
	}
}

// verdictOn is for a report that is not sound.
func verdictOn(report admin.CheckReport, triedRepair, ofRemote bool) error {
	report.Problems = slices.DeleteFunc(slices.Clone(report.Problems), func(p admin.Problem) bool { return p.RemoteUnusable })
	switch {
	case report.Sound():
		return errors.New("the volume has no damage, but its remote needs attention")
	case ofRemote:
		return fmt.Errorf("%w: run 'rdcfs fsck --repair' on the store that pushes to this remote", errDamageRemains)
	}
	return fmt.Errorf("%w: %s", errDamageRemains, adviceFor(report, triedRepair))
}

func adviceFor(report admin.CheckReport, triedRepair bool) string {
	switch withoutFiles := (admin.CheckReport{Problems: report.Problems}); {
	case withoutFiles.Sound():
		return "write good copies of those files into it, as 'rdcfs import --checksum' does, or delete them"
	case triedRepair:
		return "if it is mounted, unmount it and repair again; else export what can be read to a new store"
	}
	return "run 'rdcfs fsck --repair' on it"
}
