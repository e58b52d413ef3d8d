// Package retention decides which snapshots to keep, by the rules of restic's
// forget flags of the same names.
package retention

import "time"

// Unlimited is a count that never runs out.
const Unlimited = -1

// Policy keeps the Last snapshots, and the last snapshot of each of so many
// days, ISO weeks and months. Periods without a snapshot do not count. A rule
// that finds too few periods, as an Unlimited one does, keeps the oldest
// snapshot too. One rule is enough to keep a snapshot.
type Policy struct{ Last, Daily, Weekly, Monthly int }

// period is a year and the number of a day, week or month in it.
type period struct{ year, number int }

// Keep says of each snapshot whether to keep it. The times are in order of
// creation, oldest first, and in the zone whose calendar counts.
func (p Policy) Keep(times []time.Time) []bool {
	keep := make([]bool, len(times))
	apply(keep, p.Last, func(i int) period { return period{number: i} })
	apply(keep, p.Daily, func(i int) period { return period{times[i].Year(), times[i].YearDay()} })
	apply(keep, p.Weekly, func(i int) period {
		year, week := times[i].ISOWeek()
		return period{year, week}
	})
	apply(keep, p.Monthly, func(i int) period { return period{times[i].Year(), int(times[i].Month())} })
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
