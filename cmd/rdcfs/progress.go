package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// meter shows long work on standard error: its notices always, and its
// progress if that is a terminal.
type meter struct {
	out      io.Writer
	terminal *os.File
	gauge    gauge
	began    time.Time
	drawn    bool
}

func newMeter(cmd *cobra.Command, verb string) *meter {
	return &meter{out: &impatientWriter{ctx: cmd.Context(), out: cmd.ErrOrStderr()}, gauge: gauge{verb: verb}, began: time.Now()}
}

// watch runs work with a meter, and wipes the meter away afterwards.
func watch[Result any](cmd *cobra.Command, verb string, work func(admin.Watcher) (Result, error)) (Result, error) {
	m := newMeter(cmd, verb)
	defer m.wipe()
	w := admin.Watcher{Notice: m.notice}
	if stderr, ok := cmd.ErrOrStderr().(*os.File); ok && isTerminalFile(stderr) {
		m.terminal, w.Progress = stderr, m.progress
	}
	return work(w)
}

func (m *meter) progress(p admin.Progress) {
	if time.Since(m.began) < 100*time.Millisecond {
		return // quick work needs no meter
	}
	line := m.gauge.read(p, time.Now())
	// A line that wraps cannot be wiped.
	if window, err := unix.IoctlGetWinsize(int(m.terminal.Fd()), unix.TIOCGWINSZ); err == nil && window.Col > 0 {
		line = line[:min(len(line), int(window.Col)-1)]
	}
	fmt.Fprintf(m.out, "\r%s\x1b[K", line)
	m.drawn = true
}

func (m *meter) notice(n admin.Notice) {
	m.wipe()
	fmt.Fprintf(m.out, "rdcfs: %s: %s\n", quote(n.Path), escapeControls(n.Message))
}

func (m *meter) wipe() {
	if m.drawn {
		fmt.Fprintf(m.out, "\r\x1b[K")
	}
}

// gauge words progress, and judges the time left by the recent pace.
type gauge struct {
	verb   string
	recent []reading // a second apart, oldest first
}

type reading struct {
	at   time.Time
	done int64
}

const paceSeconds = 60

// pace returns how much is done in a second, or 0 if it is too early to tell.
func (g *gauge) pace(done int64, now time.Time) float64 {
	// The work may take a while to begin, and each phase of it counts from the start.
	if n := len(g.recent); n == 0 || done == 0 || done < g.recent[n-1].done {
		g.recent = []reading{{now, done}}
	} else if now.Sub(g.recent[n-1].at) >= time.Second {
		g.recent = append(g.recent[max(n-paceSeconds, 0):], reading{now, done})
	}
	if len(g.recent) == 1 {
		return 0
	}
	return float64(done-g.recent[0].done) / now.Sub(g.recent[0].at).Seconds()
}

func (g *gauge) read(p admin.Progress, now time.Time) string {
	var parts []string
	done, total := p.Bytes, p.TotalBytes
	inFiles := total == 0 && p.TotalFiles > 0
	switch {
	case inFiles:
		done, total = p.Files, p.TotalFiles
		parts = append(parts, humanize.Comma(done)+" of "+count(total, "file"))
	case total > 0:
		parts = append(parts, size(done)+" of "+size(total))
	case done > 0:
		parts = append(parts, size(done))
	}
	pace := g.pace(done, now)
	if total > 0 {
		parts[0] += fmt.Sprintf(" (%d%%)", int(100*float64(done)/float64(total)))
	}
	const longest = 1000 * time.Hour
	if left := float64(total - done); left > 0 && left < pace*longest.Seconds() {
		parts = append(parts, roughly(time.Duration(left/pace+1)*time.Second)+" left")
	}
	if pace > 0 && !inFiles {
		parts = append(parts, size(int64(pace))+"/s")
	}
	if p.Files > 0 && !inFiles {
		parts = append(parts, count(p.Files, "file"))
	}
	return strings.TrimSuffix(g.verb+": "+strings.Join(parts, ", "), ": ")
}

// roughly leaves out the seconds of a long time.
func roughly(d time.Duration) string {
	if d < 10*time.Minute {
		return d.String()
	}
	return strings.TrimSuffix(d.Round(time.Minute).String(), "0s")
}
