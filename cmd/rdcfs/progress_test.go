package main

import (
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func TestGaugeTellsTheTimeLeft(t *testing.T) {
	const miB = 1 << 20
	g := gauge{verb: "working"}
	for second, step := range []struct {
		admin.Progress
		want string
	}{
		{admin.Progress{}, "working"},
		{admin.Progress{Bytes: miB, Files: 2}, "working: 1.0 MiB, 1.0 MiB/s, 2 files"},
		{admin.Progress{Bytes: 2 * miB, TotalBytes: 100 * miB}, "working: 2.0 MiB of 100 MiB (2%), 1m39s left, 1.0 MiB/s"},
		{admin.Progress{Bytes: 3 * miB, TotalBytes: 4096 * miB}, "working: 3.0 MiB of 4.0 GiB (0%), 1h8m left, 1.0 MiB/s"},
		{admin.Progress{Bytes: 4 * miB, TotalBytes: 1 << 62}, "working: 4.0 MiB of 4.0 EiB (0%), 1.0 MiB/s"},
		{admin.Progress{TotalFiles: 4000}, "working: 0 of 4,000 files (0%)"},
		{admin.Progress{TotalFiles: 4000}, "working: 0 of 4,000 files (0%)"},
		{admin.Progress{Files: 1000, TotalFiles: 4000}, "working: 1,000 of 4,000 files (25%), 4s left"},
	} {
		if got := g.read(step.Progress, time.Unix(int64(second), 0)); got != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}
}
