package sweep

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

// rule is an invariant. The judge knows only these, and the exit statuses.
type rule string

const (
	notDone    rule = "what is reported done is whole"
	misread    rule = "nothing is misread"
	outside    rule = "nothing outside the job changes"
	givenUp    rule = "nothing is given up that was whole"
	unclonable rule = "after a clean fsck a clone works"
	roomKept   rule = "deleting gives the room back"
	endless    rule = "everything ends"
	broken     rule = "the sweep itself works"
)

type violation struct {
	Rule   rule
	Detail string
}

func (v violation) String() string { return fmt.Sprintf("%s: %s", v.Rule, v.Detail) }

// judge has the last word on the acts that have made a history. Their trouble must be over.
func (w *world) judge(h history, allowed allowance, acts ...act) {
	got := w.judgeFiles(h, allowed)
	w.judgeProofs(acts...)
	if len(acts) == 1 && !acts[0].done {
		got = w.judgeRetry(acts[0].job, got, allowed)
	}
	w.judgeStore(got)
}

// judgeStore asks what does not depend on the acts. got is what the volume holds.
func (w *world) judgeStore(got state) {
	w.judgeCheck(got)
	w.judgeEmptying()
}

// hasTimeFor is true of every fourth trial, and always of the same. Cloning and
// emptying would each add half to the time of the others.
func (w *world) hasTimeFor(check string) bool {
	return xxhash.Sum64String(check+w.Trial.name())%4 == 0
}

// judgeFiles unmounts, and holds all that can then be read against a history.
func (w *world) judgeFiles(h history, allowed allowance) state {
	return w.judgeFilesAt("after a remount", h, allowed)
}

func (w *world) judgeFilesAt(when string, h history, allowed allowance) state {
	w.unmountAll()
	got := w.observe()
	w.convict(when, compare(got, h, allowed))
	return got
}

// judgeMount looks through the mount that the jobs have used, with what Linux has cached.
func (w *world) judgeMount(h history, allowed allowance) {
	if _, err := os.Stat(filepath.Join(mntDir, ".snapshots")); err == nil {
		allowed.unknown = append(slices.Clone(allowed.unknown), "remote")
		w.convict("before the remount", compare(w.observeMounted(), h, allowed))
	}
}

// convict ends the case if there are violations, since all later ones would follow from them.
func (w *world) convict(when string, found []violation) {
	shown := map[rule]int{}
	for _, v := range found {
		if shown[v.Rule]++; shown[v.Rule] <= 4 {
			w.violate(v.Rule, "%s, %s", when, v.Detail)
		}
	}
	if len(found) > 0 {
		w.finish()
	}
}

func (w *world) judgeProofs(acts ...act) {
	for _, a := range acts {
		if a.done && a.proof != "" {
			if !w.mount() || !w.sh(a.proof) {
				w.abort(notDone, "after %s, this fails: %s", a.name, a.proof)
			}
			w.unmountAll()
		}
	}
}

// judgeRetry runs a failed job again. What it has left must not mislead it.
func (w *world) judgeRetry(j job, left state, allowed allowance) state {
	w.before = maps.Clone(left)
	if w.Trial.Mounted && !w.mount() {
		w.abort(givenUp, "the volume does not mount")
	}
	again := w.run(j)
	got := w.judgeFiles(w.after(again), allowed)
	w.judgeProofs(again)
	return got
}

// judgeCheck needs a volume that nothing has damaged, or that has been repaired.
func (w *world) judgeCheck(got state) {
	if !w.rdcfs("fsck", storeDir) {
		w.abort(givenUp, "fsck finds damage")
	}
	if w.hasTimeFor("cloning") {
		w.judgeCloneOf(storeDir, got)
	}
}

func (w *world) judgeCloneOf(dir string, got state) {
	clone, cloned := "clone-of-"+filepath.Base(dir), state{}
	if !w.rdcfs("clone", dir, clone) || !w.readStore(cloned, "volume", clone) {
		w.abort(unclonable, "%s is clean, and cannot be cloned", dir)
	}
	want := []state{got.below("volume")}
	for _, v := range compare(cloned, history{ends: want, passed: want}, allowance{unsynced: true}) {
		w.abort(unclonable, "in the clone, %s", v.Detail)
	}
}

func (w *world) judgeEmptying() {
	if w.hasTimeFor("emptying") {
		w.judgeDeleting()
		w.judgeRoomIsBack()
	}
}

// judgeDeleting deletes all that the volume has, and leaves it mounted.
func (w *world) judgeDeleting() {
	const script = `
names=$(ls mnt/.snapshots)
[ -z "$names" ] || { rdcfs snapshot release mnt $names; rdcfs snapshot delete mnt $names; }
find mnt -mindepth 1 -name .snapshots -prune -o -prune -exec rm -r {} +`
	if !w.mount() || !w.sh(strings.TrimSpace(script)) {
		w.abort(roomKept, "the volume cannot be emptied")
	}
}

// emptyStore is more than a store without files takes, and less than any fixture's data.
const emptyStore = 128 * kiB

func (w *world) judgeRoomIsBack() {
	collected := w.rdcfs("gc", mntDir)
	w.unmountAll()
	var size int64
	for _, name := range filesIn(storeDir) {
		var st unix.Stat_t
		w.must(unix.Stat(filepath.Join(storeDir, name), &st))
		if name != "reserve" && !strings.HasPrefix(name, "damaged-") {
			size += st.Blocks * 512
		}
	}
	if !collected || size > emptyStore {
		w.sh("du -ak $STORE")
		w.abort(roomKept, "after deleting everything, gc succeeds: %t, and the store takes %d KiB", collected, size/kiB)
	}
}

func (w *world) run(j job) act { return act{j, w.sh(j.script)} }
