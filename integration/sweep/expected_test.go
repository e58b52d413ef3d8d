package sweep

import (
	"regexp"
	"slices"
)

// expectedFailure is a fault that cannot be fixed in the remote's present layout.
type expectedFailure struct {
	cases  *regexp.Regexp // matches their names
	detail *regexp.Regexp // and each of their violations
	reason string
}

var expectedFailures = []expectedFailure{{
	cases:  regexp.MustCompile(`^Damage/.*/remote:manifests(/older|:N:\d+/missing)/`),
	detail: regexp.MustCompile(`: before the last repair, remote/|, out/(afar|fetched\.store|lazy\.store)/`),
	reason: "only its store knows that a remote has lost its newest manifest, so by itself it reads as an earlier push",
}}

// excuse returns why all of a trial's violations are expected, or nothing.
func excuse(t trial, found []violation) (reason string) {
	for _, v := range found {
		i := slices.IndexFunc(expectedFailures, func(e expectedFailure) bool {
			return e.cases.MatchString(t.name()) && e.detail.MatchString(v.String())
		})
		if i < 0 {
			return ""
		}
		reason = expectedFailures[i].reason
	}
	return reason
}
