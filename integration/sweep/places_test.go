package sweep

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

// TestPlaces gives each operand in each way. A job may refuse any, but if it
// does not, it acts on the place that it was given.
func TestPlaces(t *testing.T) { runSweep(t) }

var places = sweep{sample: 30, trials: placeTrials, play: playPlaces}

// way is how an operand is given.
type way struct {
	name     string
	operands string // that it can stand for
	setup    string
	path     string
	mounted  bool              // the volume must be
	means    map[string]string // where in a state it leads, if not to the usual place
	readOnly bool
	// unknown is a tree of which the judge can only ask that it does not grow and grow.
	unknown string
	// onlyFor is a part of the scripts for which the way means something.
	onlyFor string
}

func placeTrials(yield func(trial, string) bool) {
	for t, j := range everyJob("Places") {
		for _, each := range ways {
			if !j.uses(strings.Fields(each.operands)...) || each.mounted && !t.Mounted || !strings.Contains(j.script, each.onlyFor) {
				continue
			}
			if strings.Contains(each.setup+each.path, "remote") && !j.suits("pushed") {
				continue
			}
			t.Where = each.name
			name := fmt.Sprint(j.group(), t.Where)
			if strings.Contains(j.script, "keep-local") {
				name += fmt.Sprint(t.Mounted) // it has the most to lose
			}
			if !yield(t, name) {
				return
			}
		}
	}
}

func playPlaces(w *world) {
	j := jobNamed(w.Trial.Job)
	way := ways[slices.IndexFunc(ways, func(each way) bool { return each.name == w.Trial.Where })]
	w.mountIfWanted()
	w.setUp(wayTools + way.setup)
	if strings.Contains(way.setup, "mnt/inner") {
		maps.Copy(w.before, w.observeMounted())
	}
	for operand := range strings.FieldsSeq(way.operands) {
		w.setenv(operand, os.ExpandEnv(way.path))
	}
	maps.Copy(w.meanings, way.means)

	a := w.run(j)
	h, allowed := w.after(a), allowance{unknown: []string{nowhere, way.unknown}}
	if way.readOnly {
		h = w.withoutRights(a, h, way)
	}
	got := w.judgeFiles(h, allowed)
	if grown, whole := len(got.below(way.unknown)), len(w.before); grown > 3*whole {
		w.abort(endless, "%s has %d entries, and all the world had %d", way.unknown, grown, whole)
	}
	if w.meanings["VOLUME"] == "volume" {
		w.judgeProofs(a)
	}
	w.judgeStore(got)
}

// withoutRights returns the history of an act whose operand is read-only.
func (w *world) withoutRights(a act, h history, way way) history {
	operand := strings.Fields(way.operands)[0]
	top := map[string]string{"REMOTE": "remote", "OUT": "out", "SRC": "src", "SOURCE": "src"}[operand]
	changes := false
	if top == "" {
		top, changes = w.meanings["VOLUME"], a.proof != ""
	}
	for i, end := range h.ends {
		s := maps.Clone(end)
		h.ends[i] = s
		changes = changes || !maps.Equal(s.below(top), w.before.below(top))
		s.remove(top)
		maps.Copy(s, w.before.below(top))
	}
	if a.done && changes {
		w.abort(outside, "it succeeds in changing %s through a path that is read-only", top)
	}
	return h
}
