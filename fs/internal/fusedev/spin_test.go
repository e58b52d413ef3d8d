package fusedev

import (
	"testing"
	"time"
)

// awake returns the share of requests for which the listener spins, when one yield in so many loses its turn.
func awake(s *spinner, now *time.Time, lostOneIn int) float64 {
	const requests = 200_000
	spun := 0
	for range requests {
		if *now = now.Add(50 * time.Microsecond); now.Before(s.restUntil) {
			continue
		}
		if spun++; spun%lostOneIn == 0 {
			s.charge(3*time.Millisecond, *now)
		}
		s.caught()
	}
	return float64(spun) / requests
}

func TestTheListenerSpinsOnlyWhileTheMachineIsIdle(t *testing.T) {
	var s spinner
	now := time.Now()
	if idle, busy, again := awake(&s, &now, 5000), awake(&s, &now, 3), awake(&s, &now, 5000); idle < 0.99 || busy > 0.01 || again < 0.75 {
		t.Errorf("it spins for %.3f of the requests when idle, %.3f when busy, and %.3f when idle again", idle, busy, again)
	}
}

func TestCoresAreCrowdedByWhatRunsNow(t *testing.T) {
	for load, want := range map[string]bool{"0.00 0.01 0.05 5/89 7812\n": true, "9.92 12.48 15.81 3/89 7812\n": false, "": false} {
		if crowded(load, 2) != want {
			t.Errorf("two cores with the load %q: crowded is %v", load, !want)
		}
	}
}
