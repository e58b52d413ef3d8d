package sweep

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/faultfs"
	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

// overS3 is the place of the remote's requests. The other places are directories.
const overS3 = "s3"

// tripwire watches the operations in one place, and acts at one of them.
//
// A step's name has the operation, the path without its numbers, and a count:
// write:store:journal:N.log:2. So it means much the same in each run.
type tripwire struct {
	at      string
	verdict faultfs.Verdict
	holds   bool // the operation waits for release
	lasts   bool // and all later ones fare the same

	reached, released chan struct{}
	release           func()

	mu        sync.Mutex
	armed     bool
	counts    map[string]int
	steps     []string
	readAgain string // the kind of read that has just failed
}

func newTripwire(at string) *tripwire {
	t := &tripwire{at: at, reached: make(chan struct{}), released: make(chan struct{}), counts: map[string]int{}}
	t.release = sync.OnceFunc(func() { close(t.released) })
	return t
}

// lay puts a tripwire into the trial's place, and returns how to take it away.
func (w *world) lay(t *tripwire) (remove func()) {
	if w.Trial.Where != overS3 {
		cover, err := faultfs.Mount(w.path(w.Trial.Where), t.meet)
		w.must(err)
		return func() {
			t.release()
			w.must(cover.Unmount())
		}
	}
	faults := map[faultfs.Verdict]s3test.Fault{faultfs.Fail: s3test.Unavailable, faultfs.FailAfter: s3test.LoseReply}
	w.useS3().Fail(func() s3test.Fault { return faults[t.meet(faultfs.Op{Name: "request"})] })
	return t.release
}

// arm starts the counting.
func (t *tripwire) arm() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.armed = true
}

// disarm stops the counting, and returns the steps. A lasting fault lasts until its release.
func (t *tripwire) disarm() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.armed = false
	return t.steps
}

// await returns when the step is reached, or with false when the process has ended before.
func (t *tripwire) await(w *world, p *process) bool {
	w.inTime(p.what, func() {
		select {
		case <-t.reached:
		case <-p.ended:
			t.disarm()
		}
	})
	w.report.Missed = !isClosed(t.reached)
	return !w.report.Missed
}

func (t *tripwire) meet(op faultfs.Op) faultfs.Verdict {
	if !t.trips(op) {
		return faultfs.Pass
	}
	for t.holds && !isClosed(t.released) {
		if op.Abandoned() {
			return faultfs.Fail
		}
		time.Sleep(10 * time.Millisecond)
	}
	return t.verdict
}

func (t *tripwire) trips(op faultfs.Op) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	kind := strings.TrimSuffix(op.Name+":"+numberless(op.Path), ":")
	switch {
	case isClosed(t.released):
		return false
	case kind == t.readAgain:
		// Linux tries once more before it tells the program.
		t.readAgain = ""
		return true
	case isClosed(t.reached):
		return t.lasts
	case !t.armed:
		return false
	}
	t.counts[kind]++
	step := fmt.Sprintf("%s:%d", kind, t.counts[kind])
	t.steps = append(t.steps, step)
	if step != t.at {
		return false
	}
	note("  (at %s %s)", op.Name, op.Path)
	if op.Name == "read" && !t.holds {
		t.readAgain = kind
	}
	close(t.reached)
	return true
}

// numbers matches counters, salts and random names.
var numbers = regexp.MustCompile(`[[:alnum:]]*[0-9][[:alnum:]]*|[A-Z2-7]{8,}\.tmp`)

// numberless returns a path in a form that is the same in each run, and can be part of a name.
func numberless(path string) string {
	path = strings.TrimPrefix(path, s3test.Bucket+"/")
	return strings.ReplaceAll(numbers.ReplaceAllStringFunc(path, func(match string) string {
		if strings.HasSuffix(match, ".tmp") {
			return "N.tmp"
		}
		return "N"
	}), "/", ":")
}

// kindOfStep leaves out the count.
func kindOfStep(step string) string { return step[:max(strings.LastIndexByte(step, ':'), 0)] }

// rehearse notes the steps of a script.
func (w *world) rehearse(script string) {
	wire := newTripwire("")
	w.lay(wire)
	w.mountIfWanted()
	wire.arm()
	w.setUp(script)
	w.report.Steps = wire.disarm()
	w.unmountAll()
}
