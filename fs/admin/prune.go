package admin

import (
	"context"
	"errors"
	"regexp"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/retention"
)

// PruneOptions say which snapshots to keep: the newest KeepLast, and the newest
// one in each of that many hours, days, weeks, months and years that have any, in
// local time. -1 is no limit.
type PruneOptions struct {
	KeepLast, KeepDaily, KeepWeekly, KeepMonthly int
	// DryRun deletes nothing.
	DryRun bool

	KeepHourly, KeepYearly int
	// KeepWithin keeps all that were taken this long before the newest, or less.
	KeepWithin time.Duration
}

// Pruned lists what Prune decided, oldest first.
type Pruned struct {
	Kept    []Snapshot `json:"kept"`
	Removed []Snapshot `json:"removed"`
}

// Prune deletes the snapshots that no rule keeps, unless they are held. It
// refuses to run with no rule.
// The rules apply apart to the snapshots that RestoreSnapshot saved, so that
// those take no other's place.
func Prune(ctx context.Context, volume string, opts PruneOptions) (Pruned, error) {
	policy := retention.Policy{
		Last: opts.KeepLast, Hourly: opts.KeepHourly, Daily: opts.KeepDaily, Weekly: opts.KeepWeekly,
		Monthly: opts.KeepMonthly, Yearly: opts.KeepYearly, Within: opts.KeepWithin,
	}
	if !policy.Valid() {
		return Pruned{}, errors.New("pruning needs a rule that keeps something")
	}
	all, err := ListSnapshots(ctx, volume)
	if err != nil {
		return Pruned{}, err
	}
	keep := applyApart(policy, all)
	pruned := Pruned{Kept: []Snapshot{}, Removed: []Snapshot{}}
	var names []string
	for _, s := range all {
		if keep[s.Name] || s.Held {
			pruned.Kept = append(pruned.Kept, s)
		} else {
			pruned.Removed, names = append(pruned.Removed, s), append(names, s.Name)
		}
	}
	if len(names) > 0 && !opts.DryRun {
		_, err = deleteSnapshotOperation.call(ctx, volume, writing, names)
	}
	return pruned, err
}

// safetyName matches what a restore calls the tree that it replaces.
var safetyName = regexp.MustCompile(`^before-restore-\d{8}T\d{6}Z(-\d+)?$`)

// applyApart returns the names to keep, of the safety snapshots and of the others.
func applyApart(policy retention.Policy, all []Snapshot) map[string]bool {
	keep := map[string]bool{}
	for _, safety := range []bool{false, true} {
		var names []string
		var times []time.Time
		for _, s := range all {
			if safetyName.MatchString(s.Name) == safety {
				names, times = append(names, s.Name), append(times, s.Time.Local())
			}
		}
		for i, kept := range policy.Keep(times) {
			keep[names[i]] = kept
		}
	}
	return keep
}
