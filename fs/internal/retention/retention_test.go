package retention

import (
	"strings"
	"testing"
	"time"
)

func TestKeep(t *testing.T) {
	// A leading + marks the snapshots to keep.
	tests := []struct {
		name      string
		policy    Policy
		snapshots string
	}{
		{"no snapshots", Policy{Last: 1, Daily: Unlimited}, ""},
		{"no rule", Policy{}, "2025-03-01T10 2025-03-02T10"},
		{"last", Policy{Last: 2}, "2025-03-01T10 +2025-03-01T10 +2025-03-01T10"},
		{"unlimited last", Policy{Last: Unlimited}, "+2025-03-01T10 +2025-03-01T11 +2025-03-01T12"},
		{"days end at local midnight", Policy{Daily: 2}, "2025-03-01T22 +2025-03-01T23 2025-03-02T00 +2025-03-02T23"},
		{"empty days do not count", Policy{Daily: 3}, "2023-01-01T10 +2024-01-01T10 +2025-01-01T10 +2025-06-01T10"},
		{"weeks start on Monday", Policy{Weekly: 2}, "2025-03-01T10 +2025-03-02T23 2025-03-03T00 +2025-03-09T10"},
		{"a week spans the new year", Policy{Weekly: 2}, "2024-12-28T10 +2024-12-29T10 2024-12-30T10 +2025-01-02T10"},
		{"week 53", Policy{Weekly: 2}, "2020-12-20T10 2020-12-31T10 +2021-01-03T10 +2021-01-04T10"},
		{"months of different years", Policy{Monthly: 2}, "2024-03-01T10 +2024-03-31T10 2025-03-01T10 +2025-03-02T10"},
		{"too few periods keep the oldest", Policy{Monthly: 4}, "+2024-01-02T13 2024-01-03T01 +2024-01-04T20"},
		{"just enough periods do not", Policy{Monthly: 1}, "2024-01-02T13 2024-01-03T01 +2024-01-04T20"},
		{"unlimited keeps the oldest", Policy{Daily: Unlimited}, "+2025-03-01T10 2025-03-01T11 +2025-03-01T12 +2025-03-02T10"},
		{"rules overlap", Policy{Last: 1, Daily: 2, Weekly: 2, Monthly: 2},
			"2025-01-31T10 +2025-02-28T10 2025-03-01T10 +2025-03-02T10 2025-03-03T10 +2025-03-04T10 +2025-03-05T10"},
		{"hours", Policy{Hourly: 3}, "2025-03-01T09 +2025-03-01T10 2025-03-02T10 +2025-03-02T10 +2025-03-02T11"},
		{"years", Policy{Yearly: 2}, "2022-03-01T10 2023-01-01T00 +2023-12-31T23 2025-01-01T00 +2025-03-02T10"},
		{"within counts from the newest", Policy{Within: 48 * time.Hour}, "2020-03-01T10 +2020-03-01T11 +2020-03-02T10 +2020-03-03T10"},
		{"within after a clock ran ahead", Policy{Within: 48 * time.Hour}, "2020-01-01T10 +2020-03-02T10 +2099-01-01T10 +2020-03-03T10"},
		{"a clock put back", Policy{Daily: 3}, "2025-03-01T10 +2025-03-02T10 2025-03-05T10 +2025-03-04T10 +2025-03-05T11"},
	}
	zone := time.FixedZone("east", 9*60*60)
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			snapshots := strings.Fields(test.snapshots)
			times := make([]time.Time, len(snapshots))
			for i, s := range snapshots {
				var err error
				if times[i], err = time.ParseInLocation("2006-01-02T15", strings.TrimPrefix(s, "+"), zone); err != nil {
					t.Fatal(err)
				}
			}
			keep := test.policy.Keep(times)
			if len(keep) != len(times) {
				t.Fatalf("%d answers for %d snapshots", len(keep), len(times))
			}
			for i, s := range snapshots {
				if keep[i] != strings.HasPrefix(s, "+") {
					t.Errorf("%s: keep = %t", s, keep[i])
				}
			}
		})
	}
}
