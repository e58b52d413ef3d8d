package sweep

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/integration/internal/rig"
	"github.com/rdcfs/rdcfs/integration/internal/s3test"
	"github.com/rdcfs/rdcfs/integration/internal/sandbox"
)

// The sample has one rehearsal for this many trials.
const trialsPerRehearsal = 3

var (
	casesRun atomic.Int64
	launcher = sync.OnceValues(sandbox.NewLauncher)
)

// runSweep runs the sweep after which the test is named.
func runSweep(t *testing.T) {
	name := strings.TrimPrefix(t.Name(), "Test")
	if *only != "" && !within(*only, name) {
		return
	}
	needSandboxes(t)
	var trials []trial
	if s := sweepNamed(name); s.refine == nil {
		trials = choose(s.trials, s.sample)
	} else {
		trials = rehearse(t, s)
	}
	t.Logf("%d cases", len(trials))
	runAll(t, trials)
}

func needSandboxes(t *testing.T) {
	if testing.Short() {
		t.Skip("this test is long")
	}
	rig.NeedRoot(t)
	rig.NeedFUSE(t)
	rig.NeedTools(t, "bash", "gzip", "mount", "rsync", "sqlite3", "tar", s3test.Program)
	if _, err := launcher(); err != nil {
		rig.Lacking(t, "namespaces: "+err.Error())
	}
}

func inParallel(trials []trial, work func(int, trial)) {
	var group errgroup.Group
	group.SetLimit(*workers)
	for i, tr := range trials {
		group.Go(func() error {
			work(i, tr)
			return nil
		})
	}
	_ = group.Wait() // none fails
}

func rehearse(t *testing.T, s sweep) []trial {
	rehearsals := choose(s.trials, s.sample/trialsPerRehearsal)
	steps := make([][]string, len(rehearsals))
	inParallel(rehearsals, func(i int, tr trial) {
		result, transcript := run(tr)
		if steps[i] = result.Steps; len(result.Violations) > 0 {
			t.Errorf("the rehearsal %s: %v\n%s", tr.name(), result.Violations, transcript)
		}
	})
	return choose(func(yield func(trial, string) bool) {
		for i, tr := range rehearsals {
			for refined, name := range s.refine(tr, steps[i]) {
				if !yield(refined, name) {
					return
				}
			}
		}
	}, s.sample)
}

func runAll(t *testing.T, trials []trial) {
	inParallel(trials, func(_ int, tr trial) {
		t.Run(strings.TrimPrefix(tr.name(), tr.Sweep+"/"), func(t *testing.T) {
			result, transcript := run(tr)
			casesRun.Add(1)
			if result.Missed {
				t.Log("the job did not come to that step")
			}
			if reason := excuse(tr, result.Violations); reason != "" {
				t.Skip("expected to fail: " + reason)
			}
			for _, v := range result.Violations {
				t.Error(v)
			}
			if t.Failed() || *only == tr.name() {
				t.Logf("-case %s\n%s", tr.name(), transcript)
			}
		})
	})
}

// run plays a trial in a sandbox.
func run(tr trial) (result report, transcript string) {
	if _, err := fixtureDir(tr.Fixture, tr.Encrypted); err != nil {
		return report{Violations: []violation{{broken, err.Error()}}}, ""
	}
	return send(order{Trial: tr})
}

func send(o order) (result report, transcript string) {
	var log bytes.Buffer
	o.WorkDir, o.Patience = workDir, *patience
	if err := exchange(o, &result, &log); err != nil {
		result.Violations = append(result.Violations, violation{broken, err.Error()})
	}
	return result, log.String()
}

func exchange(o order, result *report, log *bytes.Buffer) error {
	encoded, err := json.Marshal(o)
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	starter, err := launcher()
	if err != nil {
		return err
	}
	cmd := exec.Command(self)
	cmd.Env = []string{orderVariable + "=" + string(encoded), "PATH=" + os.Getenv("PATH"), "GOGC=400"}
	cmd.Stderr = log
	answer, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	box, err := starter.Start(cmd)
	if err != nil {
		return err
	}
	// The case limits each of its waits. This is for a fault of its own.
	watchdog := time.AfterFunc(2*busyFactor*o.Patience, func() { _ = answer.Close() })
	defer watchdog.Stop()
	if err = json.NewDecoder(answer).Decode(result); err != nil {
		err = fmt.Errorf("the case gave no report: %w", err)
	}
	return errors.Join(err, box.Stop())
}
