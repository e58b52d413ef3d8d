package fusedev

import (
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spinTime is how long the listener looks for a request before it sleeps.
	spinTime = 150 * time.Microsecond
	// wakeTime is about what it saves by being awake when one comes.
	wakeTime = 15 * time.Microsecond
	// A yield that takes this long has handed the core to a program that keeps it for
	// its whole turn. A listener that had slept would have been let in at once.
	lostTurn = 400 * time.Microsecond
	// A yield does not reach programs in other scheduling groups, so the
	// listener also looks this often whether they are queueing for the cores.
	lookEvery = 5 * time.Millisecond

	trialCredit, maxCredit = 2 * time.Millisecond, 20 * time.Millisecond
	minRest, maxRest       = 20 * time.Millisecond, 2 * time.Second
)

// spinner keeps the listener awake between requests for as long as that pays,
// which it does on an idle machine and not on a busy one. It needs one caller at a time.
type spinner struct {
	credit    time.Duration // what spinning has lately saved, less what it has cost
	rest      time.Duration
	restUntil time.Time
	looked    time.Time
}

// yield reports false, and does nothing, if the listener should sleep instead.
func (s *spinner) yield(listeningSince time.Time) bool {
	now := time.Now()
	if now.Sub(listeningSince) >= spinTime || now.Before(s.restUntil) || runtime.NumCPU() == 1 {
		return false
	}
	if now.Sub(s.looked) >= lookEvery {
		s.looked = now
		if load, err := os.ReadFile("/proc/loadavg"); err == nil && crowded(string(load), runtime.NumCPU()) {
			s.charge(lookEvery, now)
			return false
		}
	}
	// The caller may need this very core to make its next request.
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	s.charge(time.Since(now), now)
	return true
}

// crowded reports whether more threads want to run than there are cores, with one to spare.
func crowded(loadavg string, cores int) bool {
	var average float64
	var runnable int
	_, err := fmt.Sscanf(loadavg, "%f %f %f %d/", &average, &average, &average, &runnable)
	return err == nil && runnable > cores+1
}

func (s *spinner) charge(yielded time.Duration, now time.Time) {
	if yielded < lostTurn {
		return
	}
	if s.credit -= yielded; s.credit < 0 {
		s.rest = min(max(2*s.rest, minRest), maxRest)
		s.credit, s.restUntil = trialCredit, now.Add(s.rest)
	}
}

// caught is told of a request that has come while the listener was awake.
func (s *spinner) caught() {
	if s.credit += wakeTime; s.credit >= maxCredit {
		s.credit, s.rest = maxCredit, 0
	} else if s.credit >= 2*trialCredit {
		s.rest = min(s.rest, minRest)
	}
}
