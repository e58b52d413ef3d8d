package sweep

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// lot is a random number that depends only on the seed and the words, so that a
// new job changes no other choice.
func lot(words string) uint64 { return xxhash.Sum64String(fmt.Sprint(*seed, " ", words)) }

// choose returns the trials that the flags ask for. By default those are sample many.
func choose(from variants, sample int) []trial {
	if *only != "" {
		return named(from)
	}
	type draw struct {
		trial
		lot uint64
	}
	winners := map[string]draw{}
	for t, name := range from {
		next := draw{t, lot(t.name())}
		if best, ok := winners[name]; !ok || next.lot < best.lot {
			winners[name] = next
		}
	}
	names := slices.SortedFunc(maps.Keys(winners), func(a, b string) int { return cmp.Compare(lot(a), lot(b)) })
	if !*all {
		names = names[:min(sample, len(names))]
	}
	var chosen []trial
	for _, name := range names {
		chosen = append(chosen, winners[name].trial)
	}
	return chosen
}

// named returns the trials that -case names, or the rehearsals that lead to them.
func named(from variants) (chosen []trial) {
	for t := range from {
		if name := t.name(); within(name, *only) || within(*only, name) {
			chosen = append(chosen, t)
		}
	}
	return chosen
}

// within reports whether a path is top, or lies below it.
func within(path, top string) bool {
	rest, ok := strings.CutPrefix(path, top)
	return ok && (rest == "" || rest[0] == '/')
}
