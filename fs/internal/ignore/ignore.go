// Package ignore matches paths against patterns as .gitignore has them.
package ignore

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
	"golang.org/x/text/unicode/norm"
)

// Patterns are in the order given. The last one that matches a path decides.
type Patterns []pattern

type pattern struct {
	glob                       string
	negated, dirOnly, anchored bool
}

// toGlob takes the meaning from braces, and spells out the classes that doublestar lacks.
var toGlob = strings.NewReplacer(
	`\\`, `\\`, `\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`,
	"[:alpha:]", "a-zA-Z", "[:digit:]", "0-9", "[:alnum:]", "a-zA-Z0-9", "[:upper:]", "A-Z", "[:lower:]", "a-z",
	"[:xdigit:]", "0-9a-fA-F", "[:space:]", " \t-\r", "[:blank:]", " \t", "[:cntrl:]", "\x00-\x1f\x7f",
	"[:graph:]", `\!-~`, "[:print:]", " -~", "[:punct:]", "\\!-/:-@\\[-`\\{-~",
)

// Parse takes patterns, without the comments and blank lines of a file.
func Parse(texts []string) (Patterns, error) {
	var all Patterns
	for _, text := range texts {
		var p pattern
		p.glob, p.negated = strings.CutPrefix(norm.NFC.String(text), "!")
		p.glob, p.dirOnly = strings.CutSuffix(p.glob, "/")
		p.anchored = strings.Contains(p.glob, "/")
		// Those who come from tar start with "./".
		p.glob = toGlob.Replace(strings.TrimPrefix(strings.TrimPrefix(p.glob, "./"), "/"))
		if strings.HasSuffix(p.glob, "/**") {
			p.glob += "/*" // all within a directory, but not that itself
		}
		if p.glob == "" || !doublestar.ValidatePattern(p.glob) {
			return nil, fmt.Errorf("%q is no pattern: it needs a name, a ] for each [, and a character after each \\", text)
		}
		all = append(all, p)
	}
	return all, nil
}

// Match reports whether to leave out a clean, relative path. The caller asks for the directories above it first.
func (all Patterns) Match(name string, isDir bool) bool {
	name = norm.NFC.String(name)
	base := path.Base(name)
	for _, p := range slices.Backward(all) {
		subject := base
		if p.anchored {
			subject = name
		}
		if (isDir || !p.dirOnly) && doublestar.MatchUnvalidated(p.glob, subject) {
			return !p.negated
		}
	}
	return false
}
