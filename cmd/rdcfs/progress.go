package main

import (
	"os"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// meter shows long work on standard error: its notices always, and its
// progress if that is a terminal.
type meter struct {
	cmd  *cobra.Command
	verb string
	bar  *progressbar.ProgressBar // nil until the work has taken a moment
	max  int64
}

// watch runs work with a meter, and wipes the meter away afterwards.
func watch[Result any](cmd *cobra.Command, verb string, work func(admin.Watcher) (Result, error)) (Result, error) {
	m := &meter{cmd: cmd, verb: verb}
	defer m.wipe()
	w := admin.Watcher{Notice: m.notice}
	if stderr, ok := cmd.ErrOrStderr().(*os.File); ok && isTerminalFile(stderr) {
		w.Progress = m.progress
	}
	return work(w)
}

// A meter that cannot be drawn is no reason to stop the work.
func (m *meter) progress(p admin.Progress) {
	total := p.TotalBytes
	if total == 0 {
		total = -1
	}
	if m.bar == nil || total != m.max {
		m.wipe()
		m.max = total
		m.bar = progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(m.cmd.ErrOrStderr()),
			progressbar.OptionSetDescription(m.verb),
			progressbar.OptionSetWidth(20),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionShowTotalBytes(total > 0),
			progressbar.OptionSpinnerType(14), progressbar.OptionSetSpinnerChangeInterval(0),
			progressbar.OptionClearOnFinish(),
		)
	}
	if p.Files > 0 {
		m.bar.Describe(m.verb + ": " + count(p.Files, "file"))
	}
	_ = m.bar.Set64(p.Bytes)
}

func (m *meter) notice(n admin.Notice) {
	m.wipe()
	m.cmd.PrintErrf("rdcfs: %s: %s\n", quote(n.Path), escapeControls(n.Message))
}

func (m *meter) wipe() {
	if m.bar != nil {
		m.cmd.PrintErr("\r\x1b[K")
	}
}
