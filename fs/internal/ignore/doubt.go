package ignore

import (
	"os"
	"regexp"
	"strings"
	"unicode"
)

// shellStart matches what a shell would have expanded. Names such as $RECYCLE.BIN and ~$draft are real.
var shellStart = regexp.MustCompile(`^(?:~|\$(\w+)|\$\{(\w+)\})(?:/|$)`)

// Doubt says why a pattern is unlikely to match what was meant, or returns nothing.
// tops are the absolute paths of the source, if it is a directory.
func Doubt(pattern string, tops ...string) string {
	if strings.TrimLeftFunc(pattern, unicode.IsSpace) != pattern {
		return "the spaces in front are part of the pattern; remove them, or write \\ before the first"
	}
	body := strings.TrimPrefix(pattern, "!")
	doubt, path := "", body
	if match := shellStart.FindStringSubmatch(body); match != nil {
		variable := match[1] + match[2]
		if variable == "" {
			variable = "HOME"
		}
		if value, isSet := os.LookupEnv(variable); isSet || variable == "HOME" {
			doubt = "patterns start at the top of the source, and " + strings.TrimSuffix(match[0], "/") + " is not expanded"
			path = strings.TrimSuffix(value, "/") + "/" + body[len(match[0]):]
		}
	}
	for _, top := range tops {
		if rest, ok := strings.CutPrefix(path, top+"/"); ok {
			if doubt == "" {
				doubt = "patterns start at the top of the source"
			}
			return doubt + "; perhaps you mean " + strings.TrimSuffix(pattern, body) + "/" + rest
		}
	}
	return doubt
}
