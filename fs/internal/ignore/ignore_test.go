package ignore

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	// A leading + marks the paths that match, and a last slash the directories.
	for patterns, paths := range map[string]string{
		"*.o":                "+a.o +d/.o +d/e/b.o/ a.oo",
		"cache/":             "+cache/ +a/cache/ cache",
		"/top ./dot":         "+top +dot a/top a/dot",
		"a/*.c":              "+a/x.c b/a/x.c a/b/x.c",
		"**/x/y":             "+x/y +a/b/x/y x/z",
		"a/**":               "+a/b +a/b/c a/",
		"a/**/z":             "+a/z +a/b/c/z b/a/z",
		"*.log !keep.log":    "+a.log keep.log d/keep.log",
		"!keep.log *.log":    "+keep.log",
		`{a,b} \!x \#y`:      "+{a,b} a +!x +#y",
		"f[[:digit:]] [!a]z": "+f1 fx +bz az",
		"[[:punct:]]":        "+! +{ +_ a",
		"caf\u00e9 e\u0301?": "+cafe\u0301 +\u00e9\xff cafe",
	} {
		all, err := Parse(strings.Fields(patterns))
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range strings.Fields(paths) {
			name, want := strings.CutPrefix(name, "+")
			if name, isDir := strings.CutSuffix(name, "/"); all.Match(name, isDir) != want {
				t.Errorf("%s on %s: want %t", patterns, name, want)
			}
		}
	}
	for _, bad := range []string{"", "/", "!", "[a", `a\`} {
		if _, err := Parse([]string{bad}); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}
