package sweep

import "testing"

// TestCalm runs the jobs without trouble. A job that always failed would pass every sweep.
func TestCalm(t *testing.T) { runSweep(t) }

var calm = sweep{
	sample: 20,
	trials: func(yield func(trial, string) bool) {
		for t, j := range everyJob("Calm") {
			name := j.group()
			if *all {
				name = t.name()
			}
			if !yield(t, name) {
				return
			}
		}
	},
	play: func(w *world) {
		w.mountIfWanted()
		a := w.run(jobNamed(w.Trial.Job))
		if !a.done {
			w.abort(broken, "the job fails without any trouble")
		}
		w.judgeMount(w.after(a), allowance{})
		w.judge(w.after(a), allowance{}, a)
	},
}
