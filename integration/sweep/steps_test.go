package sweep

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/faultfs"
)

// TestSteps has one operation on a disk, or one request to the remote, go wrong.
func TestSteps(t *testing.T) { runSweep(t) }

var steps = sweep{sample: 36, trials: stepRehearsals, refine: stepTrials, play: playSteps}

// What happens at the step.
const (
	once      = "once"      // it fails
	always    = "always"    // it fails, and so do all after it
	late      = "late"      // it takes effect, and then fails
	silent    = "silent"    // it gets no answer, nor do those after it
	interrupt = "interrupt" // the job gets SIGINT
	terminate = "terminate" // the daemon gets SIGTERM
	kill      = "kill"      // the daemon gets SIGKILL, or the job if there is none
)

// After the job, the volume is unmounted with the fault still there, or the fault passes and work goes on.
const stop, goOn = "stop", "go-on"

func stepRehearsals(yield func(trial, string) bool) {
	for t, j := range everyJob("Steps") {
		type place struct{ where, fixture string }
		var places []place
		if j.usesVolume() {
			places = append(places, place{diskDir, t.Fixture})
		}
		if (j.usesVolume() || j.uses("REMOTE")) && t.Fixture != "alone" {
			places = append(places, place{farDir, t.Fixture}, place{farDir, "outgrown"}, place{overS3, "outgrown"})
		}
		if !j.isProgram() && j.uses("SRC", "SOURCE") {
			places = append(places, place{srcDir, t.Fixture})
		}
		if !j.isProgram() && j.uses("OUT") {
			places = append(places, place{outDir, t.Fixture})
		}
		for _, p := range places {
			t.Where, t.Fixture = p.where, p.fixture
			name := fmt.Sprint(j.group(), t.Mounted, t.Where)
			if t.Where != diskDir {
				name = fmt.Sprint(j.group(), t.Where)
			}
			if !yield(t, name) {
				return
			}
		}
	}
}

const jobsPerStep = 3

func stepTrials(t trial, steps []string) variants {
	faults, endings := []string{once, always, late, silent, interrupt, kill}, []string{stop}
	if t.Mounted {
		faults, endings = append(faults, terminate), append(endings, goOn)
	}
	return func(yield func(trial, string) bool) {
		for _, t.At = range steps {
			step := kindOfStep(t.At)
			if t.Where == overS3 {
				step = t.At
			}
			// Most steps are those of opening and closing a store, so only some of the jobs that take one try it.
			name := fmt.Sprint(t.Where, t.Mounted, step, lot(jobNamed(t.Job).group())%jobsPerStep)
			for _, t.How = range faults {
				for _, t.Then = range endings {
					if !yield(t, name) {
						return
					}
				}
			}
		}
	}
}

func playSteps(w *world) {
	t, j := w.Trial, jobNamed(w.Trial.Job)
	script, allowed := j.script, allowance{unsynced: j.isProgram() && !j.syncs}
	if allowed.unsynced {
		script += "; rdcfs sync $MNT"
	}
	if t.At == "" {
		w.rehearse(script)
		return
	}
	wire := newTripwire(t.At)
	wire.verdict = map[string]faultfs.Verdict{once: faultfs.Fail, always: faultfs.Fail, late: faultfs.FailAfter}[t.How]
	wire.holds, wire.lasts = wire.verdict == faultfs.Pass, t.How == always || t.How == silent
	removeWire := w.lay(wire)
	w.mountIfWanted()
	wire.arm()
	running := w.startScript(script)
	if wire.await(w, running) {
		w.atTheStep(wire, running)
	}
	first := act{j, w.succeeds(running)}
	h := w.after(first)
	if t.Then == goOn {
		wire.release()
		h = w.goOn(h, first)
	}
	w.unmountAll()
	removeWire()
	w.judge(h, allowed, first)
}

// atTheStep plays the user. Its waits only say when that user acts, so busy cores change no verdict.
func (w *world) atTheStep(wire *tripwire, running *process) {
	const aWhile, aMoment = 2500 * time.Millisecond, 50 * time.Millisecond
	daemon := running
	if w.daemon != nil {
		daemon = w.daemon
	}
	switch w.Trial.How {
	case once, late:
		return
	case always, silent:
		// Trying on is right, if that can be ended.
		running.endsWithin(aWhile)
		running.signal(syscall.SIGINT)
		// No program can be asked to get away from a local disk that hangs.
		if w.Trial.How == always || w.Trial.Where == farDir || w.Trial.Where == overS3 {
			return
		}
	case interrupt:
		running.signal(syscall.SIGINT)
	case terminate:
		daemon.signal(syscall.SIGTERM)
	case kill:
		daemon.signal(syscall.SIGKILL)
	}
	running.endsWithin(aMoment)
	wire.release()
}

// goOn has the same daemon, with all that it remembers of the fault, do more work.
func (w *world) goOn(h history, first act) history {
	if !first.done && !first.isProgram() {
		h = h.then(w.meanings, w.run(first.job))
	}
	return h.then(w.meanings, w.run(jobNamed("gc")))
}
