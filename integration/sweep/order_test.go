package sweep

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/sandbox"
)

// orderVariable makes a copy of the test process carry out an order.
const orderVariable = "RDCFS_SWEEP_ORDER"

// order is what the test process sends into a sandbox.
type order struct {
	Trial        trial
	BuildFixture bool // the trial's, in place of playing it
	WorkDir      string
	Patience     time.Duration
}

// report is the answer, on standard output. Standard error has the transcript.
type report struct {
	Violations []violation
	Steps      []string // of a rehearsal
	Missed     bool     // the job did not take the step at which its trouble was to come
}

func obey(encoded string) {
	w := new(world)
	w.must(json.Unmarshal([]byte(encoded), &w.order))
	w.must(sandbox.Enter())
	// A shell's background jobs ignore SIGINT, and their children would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT)
	w.create()
	if w.BuildFixture {
		w.buildFixture()
	} else {
		w.loadFixture()
		sweepNamed(w.Trial.Sweep).play(w)
	}
	w.finish()
}

// violate notes a violation, and the case goes on.
func (w *world) violate(r rule, format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	v := violation{r, fmt.Sprintf(format, args...)}
	w.report.Violations = append(w.report.Violations, v)
	note("!! %v", v)
}

// abort ends the case with a violation.
func (w *world) abort(r rule, format string, args ...any) {
	w.violate(r, format, args...)
	w.finish()
}

// must is for errors that mean that the sweep itself is broken.
func (w *world) must(err error) {
	if err != nil {
		w.abort(broken, "%v", err)
	}
}

// finish reports, from any goroutine. The end of the sandbox cleans up.
func (w *world) finish() {
	w.mu.Lock()
	if err := json.NewEncoder(os.Stdout).Encode(w.report); err != nil {
		note("%v", err)
	}
	os.Exit(0)
}

// note adds a line to the transcript.
func note(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
