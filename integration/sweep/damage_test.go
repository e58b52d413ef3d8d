package sweep

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

// TestDamage harms each file of a store and of its remote, and then works with them.
func TestDamage(t *testing.T) { runSweep(t) }

var damage = sweep{sample: 24, trials: damageTrials, play: playDamage}

// orders are what follows the harm. "job" is the trial's, "read" is the judge's look, and the rest are jobs.
var orders = []string{
	"read,job,repair",
	"job,gc,read",
	"gc,push,job,read",
	"evict,read,job,gc",
	"push-sweep,evict,job",
	"repair,job,push-sweep,evict",
}

func damageTrials(yield func(trial, string) bool) {
	files := map[trial][]target{}
	for t, j := range everyJob("Damage") {
		if !j.usesVolume() && !j.uses("REMOTE") {
			continue
		}
		for _, t.Fixture = range []string{"alone", "pushed", "evicted"} {
			if !j.suits(t.Fixture) {
				continue
			}
			fixture := trial{Fixture: t.Fixture, Encrypted: t.Encrypted}
			if files[fixture] == nil {
				dir, err := fixtureDir(t.Fixture, t.Encrypted)
				if err != nil {
					yield(t, "") // which fails with that error
					return
				}
				files[fixture] = targetsIn(dir)
			}
			for _, target := range files[fixture] {
				if !damageVariants(t, j, target, yield) {
					return
				}
			}
		}
	}
}

// damageVariants has a case for each harm to each file, and for each job with harm to data and to metadata.
func damageVariants(t trial, j job, target target, yield func(trial, string) bool) bool {
	t.Where = target.name
	// Naming all variants would take seconds.
	if *only == "" && lot(j.name+t.Where)%8 != 0 {
		return true
	}
	for _, t.How = range target.harms {
		name := fmt.Sprint(t.Fixture, t.Where, t.How)
		if lot(name+j.name)%2 == 0 {
			name = fmt.Sprint(j.group(), t.Fixture, within(target.path, storeDir), strings.Contains(t.Where, ":segments"))
		}
		for _, t.Then = range orders {
			// Evicting gives up the good copy of what is harmed in the remote.
			risky := t.Fixture == "pushed" && !within(target.path, storeDir) && strings.HasPrefix(t.Then, "evict")
			if !yield(t, fmt.Sprint(name, risky)) {
				return false
			}
		}
	}
	return true
}

// suits reports whether a job can work in another fixture than its own.
func (j job) suits(fixture string) bool {
	if fixture == "alone" {
		return j.fixture == fixture || j.fixture == "" && !j.uses("REMOTE") && !strings.Contains(j.script, "rdcfs push")
	}
	return j.fixture != "alone"
}

func playDamage(w *world) {
	t := w.Trial
	targets := targetsIn(w.fixturePath(""))
	target := targets[slices.IndexFunc(targets, func(each target) bool { return each.name == t.Where })]
	w.harm(target, t.How)

	// Until the repair, any read of the two may fail.
	allowed := allowance{unreadable: []string{"volume", "remote"}}
	h, seen := w.after(), state{}
	if target.path == remoteDir && t.How == older {
		allowed.unknown = []string{"remote"} // by itself it is sound
	}
	for step := range strings.SplitSeq(t.Then, ",") {
		if step == "read" {
			seen = w.judgeFilesAt("before the last repair", h, allowed)
			continue
		}
		j := jobNamed(strings.Replace(step, "job", t.Job, 1))
		if j.suits(t.Fixture) && (!t.Mounted || w.daemon != nil || w.mount()) {
			a := w.run(j)
			h = h.then(w.meanings, a)
			if a.done && j.uses("SRC", "SOURCE") {
				allowed.neverUnreadable = func(name string) bool { return within(name, "volume/live") && w.before[name].Kind == absent }
			}
			w.forgetEndedDaemon()
		}
	}
	w.unmountAll()
	isBack := t.How == away && w.putBack(target)
	recoverable := isBack || !target.hasOnlyCopy(t.Fixture)

	repaired := w.rdcfs("fsck", "--repair", storeDir)
	if !repaired && recoverable && (target.path == remoteDir || within(target.path, storeDir+"/remotes")) {
		// Only the user can tell a lost remote from one whose disk is away, or a store that has forgotten it from a copy.
		repaired = w.sh("rdcfs push --take-over $STORE; rdcfs fsck --repair $STORE")
	}
	h.mayPush = true
	if repaired || recoverable {
		allowed.unreadable = []string{"remote"}
	}
	got := w.judgeFiles(h, allowed)
	w.judgeStillReadable(seen, got)
	if !repaired && recoverable {
		w.abort(givenUp, "the repair fails, though all is there")
	} else if repaired {
		w.judgeCheck(got)
		w.judgeRemoteAfterRepair(got)
	}
	w.judgeEmptying()
}

// forgetEndedDaemon is for after a job that may have unmounted.
func (w *world) forgetEndedDaemon() {
	if _, err := os.Stat(mntDir + "/.snapshots"); err != nil {
		w.unmountAll()
	}
}

// judgeStillReadable holds the volume to what it could read after the harm.
func (w *world) judgeStillReadable(earlier, now state) {
	for _, name := range slices.Sorted(maps.Keys(earlier.below("volume"))) {
		// A file under the same name may be another by now.
		if earlier[name].Kind == file && now.at(name).Kind == unreadable && !strings.HasPrefix(name, "volume/live") {
			w.abort(givenUp, "%s could be read after the harm, and cannot now", name)
		}
	}
}

// judgeRemoteAfterRepair needs a sound volume. Once that has pushed, it must be possible to do without it.
func (w *world) judgeRemoteAfterRepair(got state) {
	if w.Trial.Fixture == "alone" {
		return
	}
	if !w.rdcfs("push", storeDir) && !w.rdcfs("push", "--take-over", storeDir) {
		w.abort(unclonable, "the store is clean, and cannot push")
	}
	w.judgeCloneOf(remoteDir, got)
}
