package sweep

import (
	"maps"
	"os"
	"path"
	"slices"
	"strings"
)

// act is a job that has run.
type act struct {
	job
	done bool // it exited with 0
}

// history is what acts can have made of a state.
type history struct {
	ends   []state // one of which each entry must be as in
	passed []state // every state on the way, with the ends
	// mayPush is true of a volume that keeps only part of its data on the disk, or is repaired.
	mayPush bool
}

// after returns the history of acts that ran at once, from the start of the trial.
func (w *world) after(acts ...act) history {
	start := history{ends: []state{w.before}, passed: []state{w.before}, mayPush: strings.Contains(fixtures[w.Trial.Fixture], "keep-local")}
	return start.then(w.meanings, acts...)
}

// then adds acts that ran at once. Their phases may have come in any order,
// and an act that is not done may have stopped after any of them.
func (h history) then(meanings map[string]string, acts ...act) history {
	place := func(name string) string {
		return os.Expand(name, func(operand string) string { return meanings[operand] })
	}
	next := history{passed: slices.Clone(h.passed), mayPush: h.mayPush}
	var lanes []lane
	for _, a := range acts {
		next.mayPush = next.mayPush || strings.Contains(a.script, "keep-local") || strings.Contains(a.script, "--repair")
		lanes = append(lanes, lane{a.phases(place), a.done})
	}
	for _, s := range h.ends {
		next.explore(s, lanes)
	}
	return next
}

// lane is what an act has yet to do.
type lane struct {
	phases []func(state)
	needed bool
}

func (h *history) explore(s state, lanes []lane) {
	if !slices.ContainsFunc(lanes, func(l lane) bool { return l.needed && len(l.phases) > 0 }) {
		h.ends = append(h.ends, s)
	}
	for i, l := range lanes {
		if len(l.phases) > 0 {
			after, rest := maps.Clone(s), slices.Clone(lanes)
			l.phases[0](after)
			rest[i].phases = l.phases[1:]
			h.passed = append(h.passed, after)
			h.explore(after, rest)
		}
	}
}

// phases splits each change of a job that writes in place: first its entries are torn, and then whole.
func (j job) phases(place func(string) string) (phases []func(state)) {
	for _, c := range j.does {
		phases = append(phases, func(s state) {
			written := c.writes(s, place)
			c(s, place)
			j.markWritten(s, written)
		})
		if j.inPlace {
			phases = append(phases, j.markWhole)
		}
	}
	return phases
}

const litterName = "\x00"

// writes returns the names that a change writes, even with what they had.
func (c change) writes(s state, place func(string) string) (names []string) {
	marked := state{}
	for name, e := range s {
		e.TornBy = name
		marked[name] = e
	}
	c(marked, place)
	for name, e := range marked {
		if e.Kind != litter && (e.TornBy != name || e.Content != s[name].Content) {
			names = append(names, name)
		}
	}
	return names
}

func (j job) markWritten(s state, written []string) {
	for _, name := range written {
		if e := s[name]; j.inPlace && e.TornBy == "" {
			e.TornBy = j.name + " " + name
			s[name] = e
		}
		// Only within a volume can a command make a file without giving it a name first.
		if j.inPlace && j.isProgram() || strings.HasPrefix(name, outDir+"/") && !inAStore(name) {
			s[path.Dir(name)+"/"+litterName] = entry{Kind: litter}
		}
	}
}

func inAStore(name string) bool {
	return strings.Contains(name, "/live/") || strings.Contains(name, "/snapshots/")
}

// markWhole leaves the copies torn that others have made meanwhile.
func (j job) markWhole(s state) {
	for name, e := range s {
		if e.TornBy == j.name+" "+name {
			e.TornBy = ""
			s[name] = e
		}
	}
}
