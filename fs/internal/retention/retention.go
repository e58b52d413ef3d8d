// Package retention decides which snapshots to keep, by the rules of restic's
// forget flags of the same names.
package retention

import "time"

// Unlimited is a count that never runs out.
const Unlimited = -1

// Policy keeps the Last snapshots, and the last snapshot of each of so many
// hours, days, ISO weeks, months and years. Periods without a snapshot do not
// count. A rule that finds too few periods, as an Unlimited one does, keeps the
// oldest snapshot too. One rule is enough to keep a snapshot.
type Policy struct {
	Last, Hourly, Daily, Weekly, Monthly, Yearly int
	// Within keeps all that are this close to the newest snapshot. It does not
	// count from now, or backups that have stopped would all be pruned in time.
	Within time.Duration
}

// Valid reports whether the policy keeps something, and has no count below Unlimited.
func (p Policy) Valid() bool {
	return p != (Policy{}) && p.Within >= 0 && min(p.Last, p.Hourly, p.Daily, p.Weekly, p.Monthly, p.Yearly) >= Unlimited
}

// period is a year and the number of an hour, day, week or month in it.
type period struct{ year, number int }

// Keep says of each snapshot whether to keep it. The times are in order of
// creation, oldest first, and in the zone whose calendar counts.
func (p Policy) Keep(times []time.Time) []bool {
	keep := make([]bool, len(times))
	apply(keep, p.Last, func(i int) period { return period{number: i} })
	apply(keep, p.Hourly, func(i int) period { return period{times[i].Year(), 24*times[i].YearDay() + times[i].Hour()} })
	apply(keep, p.Daily, func(i int) period { return period{times[i].Year(), times[i].YearDay()} })
	apply(keep, p.Weekly, func(i int) period {
		year, week := times[i].ISOWeek()
		return period{year, week}
	})
	apply(keep, p.Monthly, func(i int) period { return period{times[i].Year(), int(times[i].Month())} })
	apply(keep, p.Yearly, func(i int) period { return period{year: times[i].Year()} })
	for i, t := range times {
		// The last one made, since an earlier one may be from a clock that ran ahead.
		if p.Within > 0 && times[len(times)-1].Sub(t) < p.Within {
			keep[i] = true
		}
	}
	return keep
}

func apply(keep []bool, count int, periodOf func(i int) period) {
	// A set, since a clock that was put back can return to a period.
	served := map[period]bool{}
	for i := len(keep) - 1; i >= 0 && (count == Unlimited || len(served) < count); i-- {
		if p := periodOf(i); !served[p] || i == 0 {
			keep[i], served[p] = true, true
		}
	}
}
