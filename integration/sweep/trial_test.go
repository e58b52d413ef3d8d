package sweep

import (
	"iter"
	"slices"
	"strings"
)

// trial is one case of a sweep. Its name has all of its fields.
type trial struct {
	Sweep, Job         string
	Mounted, Encrypted bool
	Fixture            string
	// The trouble, in the sweep's own words.
	Where, At, How, Then string
}

func (t trial) name() string {
	via, lock := "unmounted", "plain"
	if t.Mounted {
		via = "mounted"
	}
	if t.Encrypted {
		lock = "encrypted"
	}
	parts := []string{t.Sweep, t.Job, via, lock, t.Fixture, t.Where, t.At, t.How, t.Then}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "/")
}

// variants are trials, each with the name of its case. The trials of one case
// are so alike that even the full sweep runs only one, which the seed chooses.
type variants = iter.Seq2[trial, string]

// sweep is one kind of trouble.
type sweep struct {
	sample int // how many of its trials run by default
	trials variants
	// If refine is set, the trials are only rehearsals without trouble. It makes
	// the real ones from the steps that a rehearsal has taken.
	refine func(rehearsal trial, steps []string) variants
	play   func(*world)
}

func sweepNamed(name string) sweep {
	return map[string]sweep{
		"Calm": calm, "Room": room, "Steps": steps, "Damage": damage, "Races": races, "Churn": churn, "Places": places,
	}[name]
}

// everyJob returns a trial for each job in each way in which it can run.
func everyJob(sweep string) iter.Seq2[trial, job] {
	return func(yield func(trial, job) bool) {
		for _, j := range jobs {
			for _, mounted := range []bool{true, false} {
				for _, encrypted := range []bool{false, true} {
					t := trial{Sweep: sweep, Job: j.name, Mounted: mounted, Encrypted: encrypted, Fixture: j.usualFixture()}
					if j.canRun(t) && !yield(t, j) {
						return
					}
				}
			}
		}
	}
}
