package admin

import (
	"strings"
	"testing"
	"time"
)

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]int64{
		"0": 0, "12345": 12345, "500M": 500 << 20, "500m": 500 << 20, "500MB": 500e6, "10GiB": 10 << 30, "10 gib": 10 << 30,
		"1.5 TB": 1.5e12, " 1.5\u00a0T\r\n": 3 << 39, ".5k": 512, "010K": 10 << 10, "７Ｍ": 7 << 20, "9007199254740993": 1<<53 + 1,
	} {
		got, err := ParseSize(typed)
		if again, _ := ParseSize(formatSize(got)); err != nil || got != want || again != want {
			t.Errorf("%q gives %d, shown as %s: %v", typed, got, formatSize(got), err)
		}
	}
	for typed, want := range map[string]string{
		"": "not a size", "G": "not a size", "-1G": "not a size", "1e9": "not a size", "1G 5M": "not a size", "1 000": "not a size",
		"1.2.3": "not a size", "1,5G": "comma", "8E": "too large",
	} {
		if got, err := ParseSize(typed); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %d, %v", typed, got, err)
		}
	}
}

func TestDurationsAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "5m": 5 * time.Minute, "12H": 12 * time.Hour, "30d": 30 * day, "1.5 days": 36 * time.Hour,
		"1h 30min": 90 * time.Minute, "2w1d": 15 * day, "250ms": time.Second / 4,
	} {
		if got, err := ParseDuration(typed); err != nil || got != want {
			t.Errorf("%q gives %v: %v", typed, got, err)
		}
	}
	for _, typed := range []string{"", "30", "d", "-1h", "1h30", "1,5h", "1 month", "200000d"} {
		if got, err := ParseDuration(typed); err == nil {
			t.Errorf("%q gives %v", typed, got)
		}
	}
}

func TestKeepWithinTakesNoMonthsForMinutes(t *testing.T) {
	for typed, want := range map[string]time.Duration{
		"30 days\r": 30 * day, "1d12h30m": 2190 * time.Minute, "5m30s": 330 * time.Second, "5 min": 5 * time.Minute,
		"250ms": time.Second / 4, "1Y": 366 * day, "999y": 1<<63 - 1,
	} {
		if got, err := ParseKeepWithin(typed); err != nil || got != want {
			t.Errorf("%q gives %v: %v", typed, got, err)
		}
	}
	for _, typed := range []string{"6m", "6 M", "６ｍ", "1y6m", "6m2d", "6m1h30m", "1h30m6m"} {
		if got, err := ParseKeepWithin(typed); err == nil || !strings.Contains(err.Error(), "months") {
			t.Errorf("%q gives %v: %v", typed, got, err)
		}
	}
}
