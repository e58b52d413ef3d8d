package main

import (
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// keepCount is the value of a --keep flag.
type keepCount int

const unlimited = -1

func (k *keepCount) String() string { return strconv.Itoa(int(*k)) }
func (k *keepCount) Type() string   { return "N" }

func (k *keepCount) Set(text string) error {
	n, err := strconv.Atoi(text)
	if text == "unlimited" {
		n = unlimited
	} else if err != nil || n < unlimited {
		return fmt.Errorf("give a count, or %q", "unlimited")
	}
	*k = keepCount(n)
	return nil
}

// keepSpan is the value of --keep-within.
type keepSpan time.Duration

func (k *keepSpan) String() string { return "" }
func (k *keepSpan) Type() string   { return "DURATION" }

func (k *keepSpan) Set(text string) error {
	span, err := admin.ParseKeepWithin(text)
	*k = keepSpan(span)
	return err
}

func newSnapshotPruneCommand() *cobra.Command {
	var opts admin.PruneOptions
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "prune VOLUME",
		Short: "Delete the snapshots that no rule keeps",
		Long: `Delete the snapshots that no --keep rule keeps. The rules are those of restic:
hours, days, weeks, months and years count only if they have a snapshot, and a
rule that has some of its count left keeps the oldest snapshot too. N may be
"unlimited". A DURATION is written as 90s, 30min, 12h, 30d, 8w or 1y.

The rules apply apart to the before-restore snapshots that 'restore' takes, so
those never take the place of another. A snapshot that is held is always kept.`,
		Example:           "  rdcfs snapshot prune --keep-daily 7 --keep-weekly 5 --keep-monthly 12 mnt",
		Args:              operands(1, 1),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if opts == (admin.PruneOptions{DryRun: opts.DryRun}) {
				return usagef("prune needs a rule that keeps something: --keep-last, --keep-daily, --keep-within or another --keep flag")
			}
			warnOfUnreadZone(cmd)
			pruned, err := admin.Prune(cmd.Context(), args[0], opts)
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, pruned, func(w io.Writer, pruned admin.Pruned) { describePruned(w, pruned, opts.DryRun) })
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var((*keepCount)(&opts.KeepLast), "keep-last", "keep the newest N snapshots")
	flags.Var((*keepCount)(&opts.KeepHourly), "keep-hourly", "keep the newest snapshot of each of the last N hours")
	flags.Var((*keepCount)(&opts.KeepDaily), "keep-daily", "keep the newest snapshot of each of the last N days")
	flags.Var((*keepCount)(&opts.KeepWeekly), "keep-weekly", "keep the newest snapshot of each of the last N weeks")
	flags.Var((*keepCount)(&opts.KeepMonthly), "keep-monthly", "keep the newest snapshot of each of the last N months")
	flags.Var((*keepCount)(&opts.KeepYearly), "keep-yearly", "keep the newest snapshot of each of the last N years")
	flags.Var((*keepSpan)(&opts.KeepWithin), "keep-within", "keep all snapshots taken this long before the newest, or less")
	flags.BoolVarP(&opts.DryRun, "dry-run", "n", false, "show what would be deleted, and delete nothing")
	asJSON.register(cmd)
	return cmd
}

func describePruned(w io.Writer, pruned admin.Pruned, dryRun bool) {
	kept, removed := "kept", "removed"
	if dryRun {
		kept, removed = "would keep", "would remove"
	}
	var rows [][]string
	for _, s := range pruned.Removed {
		rows = append(rows, []string{removed, quote(s.Name), localTime(s.Time)})
	}
	for _, s := range pruned.Kept {
		rows = append(rows, []string{kept, quote(s.Name), localTime(s.Time), heldMark(s)})
	}
	printTable(w, "llll", rows)
}
