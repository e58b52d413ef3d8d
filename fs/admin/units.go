package admin

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// A term is a number and its unit.
var term = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*`)

// plainText undoes what copying from a document adds, such as no-break spaces.
func plainText(typed string) string {
	return strings.ToLower(strings.TrimSpace(norm.NFKC.String(strings.TrimPrefix(typed, "\ufeff"))))
}

// cutTerm returns the value of the first term, rounded down, and what follows it.
func cutTerm(text string, units map[string]int64) (value *big.Int, rest string, ok bool) {
	match := term.FindStringSubmatch(text)
	if match == nil || units[match[2]] == 0 {
		return nil, text, false
	}
	number, _ := new(big.Rat).SetString(match[1]) // the pattern admits only decimals
	number.Mul(number, big.NewRat(units[match[2]], 1))
	return new(big.Int).Quo(number.Num(), number.Denom()), text[len(match[0]):], true
}

func notA(kind, typed, examples string) error {
	if strings.Contains(typed, ",") {
		return fmt.Errorf("%q has a comma, which could mean two things: write 1500 or 1.5", typed)
	}
	return fmt.Errorf("%q is not a %s, such as %s", typed, kind, examples)
}

const sizePrefixes = "KMGTPE"

var sizeUnits = func() map[string]int64 {
	units := map[string]int64{"": 1, "b": 1, "byte": 1, "bytes": 1}
	binary, decimal := int64(1), int64(1)
	for prefix := range strings.SplitSeq(strings.ToLower(sizePrefixes), "") {
		binary, decimal = binary<<10, decimal*1000
		units[prefix], units[prefix+"i"], units[prefix+"ib"], units[prefix+"b"] = binary, binary, binary, decimal
	}
	return units
}()

// ParseSize reads a number of bytes such as 500M, 10GiB or 1.5 TB, in any letter
// case. As in GNU's tools, M and MiB are powers of 1,024, and MB is one of 1,000.
func ParseSize(typed string) (int64, error) {
	size, rest, ok := cutTerm(plainText(typed), sizeUnits)
	if !ok || rest != "" {
		return 0, notA("size", typed, "500M, 10GiB or 1.5TB")
	} else if !size.IsInt64() {
		return 0, fmt.Errorf("%q is too large: a size must be under 8 EiB", typed)
	}
	return size.Int64(), nil
}

// formatSize is exact, and takes the unit that gives the smallest whole number.
func formatSize(size int64) string {
	number, unit := size, ""
	for prefix := range strings.SplitSeq(sizePrefixes, "") {
		for _, name := range []string{prefix + "B", prefix + "iB"} {
			if factor := sizeUnits[strings.ToLower(name)]; size%factor == 0 && size/factor < number {
				number, unit = size/factor, name
			}
		}
	}
	return strconv.FormatInt(number, 10) + unit
}

const day = 24 * time.Hour

var durationUnits = func() map[string]int64 {
	units := map[string]int64{"ms": int64(time.Millisecond)}
	for length, names := range map[time.Duration]string{
		time.Second: "s sec secs second seconds", time.Minute: "m min mins minute minutes",
		time.Hour: "h hr hrs hour hours", day: "d day days", 7 * day: "w week weeks", 366 * day: "y year years",
	} {
		for name := range strings.FieldsSeq(names) {
			units[name] = int64(length)
		}
	}
	return units
}()

// sumDuration returns a length of time in nanoseconds, which may be more than a Duration holds.
func sumDuration(typed string) (*big.Int, error) {
	text, total := plainText(typed), new(big.Int)
	for more := text != "0"; more; more = text != "" {
		part, rest, ok := cutTerm(text, durationUnits)
		if !ok {
			return nil, notA("duration", typed, "90s, 12h or 30d")
		}
		total, text = total.Add(total, part), rest
	}
	return total, nil
}

// ParseDuration reads a length of time such as 90s, 12h, 30d or 1h30m, in any letter
// case. A day has 24 hours, a year 366 days, and m is minutes. Only 0 needs no unit.
func ParseDuration(typed string) (time.Duration, error) {
	total, err := sumDuration(typed)
	if err != nil {
		return 0, err
	} else if !total.IsInt64() {
		return 0, fmt.Errorf("%q is too long: a duration must be under 292 years", typed)
	}
	return time.Duration(total.Int64()), nil
}

var (
	bareM = regexp.MustCompile(`[\d.]\s*m([^a-z]|$)`)
	// clearM comes after hours or before seconds, and so is minutes.
	clearM = regexp.MustCompile(`[\d.]\s*h[a-z]*\s*[\d.]+\s*m|m\s*[\d.]+\s*s`)
)

// ParseKeepWithin is ParseDuration for [PruneOptions], where too short a time deletes
// snapshots. It refuses an m that could be months, as it is to restic, and
// takes any time that is too long for the longest.
func ParseKeepWithin(typed string) (time.Duration, error) {
	total, err := sumDuration(typed)
	switch {
	case err != nil:
		return 0, err
	case bareM.MatchString(clearM.ReplaceAllString(plainText(typed), "0s")):
		return 0, errors.New("m could be minutes or months; write 30min, or 180d")
	case !total.IsInt64():
		return math.MaxInt64, nil
	}
	return time.Duration(total.Int64()), nil
}

// formatDuration takes the largest unit that is exact to the millisecond.
func formatDuration(d time.Duration) string {
	ms := d.Milliseconds()
	for _, name := range []string{"d", "h", "m", "s"} {
		unit := time.Duration(durationUnits[name]).Milliseconds()
		if ms%unit == 0 && (ms > 0 || name == "s") && (d != day || name != "d") {
			return strconv.FormatInt(ms/unit, 10) + name
		}
	}
	return strconv.FormatInt(ms, 10) + "ms"
}

// parseLimit reads a size of at least least, or else the word for no limit, which gives 0.
func parseLimit(typed, unlimited string, least int64) (int64, error) {
	if plainText(typed) == unlimited {
		return 0, nil
	}
	size, err := ParseSize(typed)
	if err == nil && size < least {
		err = fmt.Errorf("%q is under %s: add a unit, or write %s for no limit", typed, formatSize(least), unlimited)
	}
	return size, err
}

func formatLimit(size int64, unlimited string) string {
	if size == 0 {
		return unlimited
	}
	return formatSize(size)
}

func parseSwitch(typed string) (on bool, err error) {
	switch plainText(typed) {
	case "on", "yes", "true":
		return true, nil
	case "off", "no", "false":
		return false, nil
	}
	return false, errors.New(strconv.Quote(typed) + " is neither on nor off")
}

func formatSwitch(on bool) string {
	if on {
		return "on"
	}
	return "off"
}
