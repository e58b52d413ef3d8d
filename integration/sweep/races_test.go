package sweep

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

// TestRaces holds a command up at one of its steps, and runs another job meanwhile.
func TestRaces(t *testing.T) { runSweep(t) }

var races = sweep{sample: 27, trials: raceRehearsals, refine: raceTrials, play: playRaces}

// together is in place of a step: the two start at once.
const together = "together"

func raceRehearsals(yield func(trial, string) bool) {
	for t, j := range everyJob("Races") {
		switch {
		case j.isProgram() || !j.usesVolume() && !j.uses("REMOTE"):
			continue
		// The store's disk comes last, since a command that waits for that often holds up the other.
		case j.uses("SRC", "SOURCE"):
			t.Where = srcDir
		case j.uses("OUT"):
			t.Where = outDir
		case j.uses("REMOTE") || strings.Contains(j.script, "rdcfs push"):
			t.Where = farDir
		default:
			t.Where = diskDir
		}
		if !yield(t, fmt.Sprint(j.group(), t.Mounted)) {
			return
		}
	}
}

func raceTrials(t trial, steps []string) variants {
	j := jobNamed(t.Job)
	return func(yield func(trial, string) bool) {
		for _, rival := range jobs {
			if !rival.canRun(t) && rival.usesVolume() || !rival.canRace(j, t) {
				continue
			}
			t.Then = rival.name
			name := rival.group()
			if bothRead := j.onlyReads && rival.onlyReads; bothRead || !t.Mounted {
				// Those have little to fight over, and of two on a store the second is mostly refused.
				name = fmt.Sprint(lot(name) % 4)
			}
			for _, t.At = range append([]string{together}, steps...) {
				if !yield(t, t.Job+" "+name) {
					return
				}
			}
		}
	}
}

func (j job) canRace(other job, t trial) bool {
	sameOutput := j.name == other.name && (j.uses("OUT") || j.inPlace)
	return !sameOutput && j.suits(t.Fixture) && (j.usesVolume() || j.uses("REMOTE"))
}

func playRaces(w *world) {
	t, j := w.Trial, jobNamed(w.Trial.Job)
	if t.At == "" {
		w.rehearse(j.script)
		return
	}
	rival, wire := jobNamed(t.Then), newTripwire(t.At)
	wire.holds = true
	removeWire := w.lay(wire)
	w.mountIfWanted()
	wire.arm()
	first := w.startScript(j.script)
	if t.At != together {
		wire.await(w, first)
	}
	second := w.startScript(rival.script)
	second.endsWithin(time.Second) // it may be waiting for the first
	wire.release()
	acts := []act{{j, w.succeeds(first)}, {rival, w.succeeds(second)}}
	h := w.after(acts...)
	// The sweep must not wait for a daemon that waits for the sweep's own filesystem.
	if t.Where == srcDir || t.Where == outDir {
		removeWire()
		w.judgeMount(h, allowance{})
		w.unmountAll()
	} else {
		w.unmountAll()
		removeWire()
	}
	if beneath, _ := os.ReadDir(mntDir); len(beneath) > 0 && rival.isProgram() {
		return // it came after the unmount, and has written to another filesystem
	}
	for i := range acts {
		if acts[i].kind == "codec" || acts[i].name == "fetch" {
			acts[i].proof = "" // the other may rightly have undone that
		}
	}
	w.judge(h, allowance{}, acts...)
}
