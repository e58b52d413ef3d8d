package sweep

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"
)

// TestChurn is the other half of the races. It runs a command again and again,
// beside a program that writes, renames, links, truncates and copies the same
// names. That meets the moments at which a command does nothing that can be held up.
func TestChurn(t *testing.T) { runSweep(t) }

var churn = sweep{sample: 4, trials: churnTrials, play: playChurn}

// The program gets its file by one of these, and then has it under a name that no command is given.
var takings = map[string]func(root *os.Root, hot, own string) error{
	"rename": (*os.Root).Rename,
	"link":   (*os.Root).Link,
	"copy":   copyFile,
	"replace": func(root *os.Root, hot, own string) error {
		if err := root.WriteFile(own, nil, 0o644); err != nil {
			return err
		}
		if err := root.Link(own, own+".new"); err != nil {
			return err
		}
		return root.Rename(own+".new", hot)
	},
}

var hotNames = []string{"docs/report", "docs/added", "docs/sub/note", "docs/stale"}

func churnTrials(yield func(trial, string) bool) {
	for t, j := range everyJob("Churn") {
		if !t.Mounted || j.isProgram() {
			continue
		}
		for t.How = range takings {
			name := j.group()
			if j.uses("SRC", "SOURCE") {
				name += t.How
			}
			if !yield(t, name) {
				return
			}
		}
	}
}

func playChurn(w *world) {
	const runs = 8
	j := jobNamed(w.Trial.Job)
	w.mountIfWanted()
	root, err := os.OpenRoot(mntDir)
	w.must(err)
	w.must(root.Mkdir("own", 0o755))
	w.before["volume/live/own"] = entry{Kind: directory}
	running := w.startScript(strings.Repeat("("+j.script+") || true\n", runs))
	kept := state{}
	w.inTime(j.script, func() {
		for round := 0; !isClosed(running.ended); round++ {
			own := fmt.Sprint("own/", round)
			content, err := churnOnce(root, takings[w.Trial.How], hotNames[round%len(hotNames)], own)
			if err == nil {
				kept["volume/live/"+own] = entry{Kind: file, Mode: 0o644, Content: content}
			}
			time.Sleep(rand.N(time.Millisecond))
		}
	})
	w.must(root.Close())
	note("# %d files were synced", len(kept))
	w.judgeChurn(j, kept)
}

// churnOnce returns what it has synced under its own name. Any step may lose to the command.
func churnOnce(root *os.Root, take func(*os.Root, string, string) error, hot, own string) (string, error) {
	// A new file each time, so that it is none of the earlier rounds'.
	if err := root.WriteFile("own/next", []byte("not yet"), 0o644); err != nil {
		return "", err
	}
	if err := root.Rename("own/next", hot); err != nil {
		return "", err
	}
	time.Sleep(rand.N(2 * time.Millisecond))
	if err := take(root, hot, own); err != nil {
		return "", err
	}
	f, err := root.OpenFile(own, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return "", err
	}
	content := strings.Repeat(own+"\n", 100)
	if _, err = f.WriteString(content); err == nil {
		err = f.Sync()
	}
	return content, errors.Join(err, f.Close())
}

func copyFile(root *os.Root, from, to string) error {
	source, err := root.Open(from)
	if err != nil {
		return err
	}
	defer source.Close() //nolint:errcheck // it is only read
	target, err := root.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

// judgeChurn asks for the files that were synced, and that a remount changes nothing.
func (w *world) judgeChurn(j job, kept state) {
	cached := state{}
	w.readVolume(cached, "volume", mntDir)
	w.unmountAll()
	got := w.observe()
	want := []state{cached}
	w.convict("compared with the mount before", compare(got.below("volume"), history{ends: want, passed: want}, allowance{}))

	maps.Copy(w.before, kept)
	h := w.after(act{job: j})
	for name := range got.below("volume/live/own") {
		if _, synced := w.before[name]; !synced {
			delete(got, name)
		}
	}
	allowed := allowance{unknown: []string{"volume/live/docs", "volume/snapshots/new", "remote", "out"}}
	w.convict("after a remount", compare(got, h, allowed))
	w.judgeStore(cached)
}
