package sweep

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// TestRoom runs each job with ever more room, from none to enough.
func TestRoom(t *testing.T) { runSweep(t) }

var room = sweep{sample: 30, trials: roomTrials, play: playRoom}

// What limits the room. The other limits are full filesystems: the remote's and the output's.
const (
	maxSize   = "max-size"   // the setting; the room is what df shows
	diskShare = "disk-share" // another program leaves that much of the disk to the volume
	diskFree  = "disk-free"  // or takes what rdcfs keeps back too; the room is what the disk has
	// spent is less room than none: the other program has also taken what the reserve gave up.
	spent = "spent"
)

// After a job that has failed, the user makes room and tries again, or deletes everything.
const retry, giveUp = "retry", "delete"

// rooms has the steps of each limit, in KiB. The rooms of a step are variants.
var rooms = map[string][][]string{
	maxSize:   {{"0"}, {"4", "16", "32"}, {"48", "64", "96"}, {"128", "192", "256"}, {"384", "1024", "4096"}},
	diskShare: {{"0", "4", "16"}, {"48", "64", "128"}, {"192", "256", "1024"}},
	diskFree:  {{spent}, {"0"}, {"4", "64", "256", "1024"}, {"4096", "8192", "8448", "12288"}},
	farDir:    {{"0", "4", "8"}, {"12", "20", "24", "28", "32"}},
	outDir:    {{"0", "4"}, {"16", "64", "128"}, {"256", "1024", "8192", "15360", "23552"}},
}

func roomTrials(yield func(trial, string) bool) {
	for t, j := range everyJob("Room") {
		fillings := []string{"data", "names", "copies", "outgrown"}
		if j.fixture != "" {
			fillings = []string{j.fixture}
		}
		for _, t.Where = range limitsFor(j) {
			for step, sizes := range rooms[t.Where] {
				name := fmt.Sprint(j.group(), t.Mounted, t.Where, step)
				if j.onlyReads && t.Where != outDir {
					name = fmt.Sprint(j.group(), t.Where)
				}
				for _, t.Fixture = range fillings {
					for _, t.At = range sizes {
						for _, t.Then = range []string{retry, giveUp} {
							if !yield(t, name) {
								return
							}
						}
					}
				}
			}
		}
	}
}

func limitsFor(j job) (limits []string) {
	if j.usesVolume() {
		limits = append(limits, maxSize, diskShare, diskFree)
	}
	if strings.Contains(j.script, "rdcfs push") || strings.Contains(j.script, "--repair") {
		limits = append(limits, farDir)
	}
	if j.uses("OUT") && !j.isProgram() {
		limits = append(limits, outDir)
	}
	return limits
}

func playRoom(w *world) {
	if !w.mount() {
		w.abort(broken, "the fixture does not mount")
	}
	w.limitRoom()
	a := w.run(jobNamed(w.Trial.Job))
	h := w.after(a)
	w.judgeMount(h, allowance{})
	got := w.judgeFiles(h, allowance{})
	w.judgeProofs(a)
	if !a.done && w.Trial.Then == retry {
		w.liftLimit()
		got = w.judgeRetry(a.job, got, allowance{})
	}
	w.judgeCheck(got)
	w.judgeDeleting()
	if w.Trial.Where != diskFree && strings.Contains(fixtures[w.Trial.Fixture], "ballast") {
		if !w.sh("head -c 20000 /dev/urandom | dd of=mnt/new conv=fsync status=none; rm mnt/new") {
			w.abort(roomKept, "after deleting everything, nothing can be written")
		}
	}
	w.liftLimit()
	w.judgeRoomIsBack()
}

// limitRoom finds the volume mounted, and leaves it as the trial wants it.
func (w *world) limitRoom() {
	kiBs, _ := strconv.ParseInt(w.Trial.At, 10, 64) // spent is 0
	room := kiBs * kiB
	switch w.Trial.Where {
	case maxSize:
		limit := int64(64 * miB)
		// Part of the room goes to parity, so one step does not get there.
		for range 4 {
			w.setUp(fmt.Sprint("rdcfs config mnt max-size ", limit))
			limit -= available(w.statfs(mntDir)) - room
		}
	case diskShare:
		for range 4 {
			w.leaveFree(diskDir, available(w.statfs(diskDir))-available(w.statfs(mntDir))+room)
		}
	}
	if w.Trial.At == spent {
		w.spendReserve()
	}
	if !w.Trial.Mounted {
		w.unmountAll()
	}
	switch w.Trial.Where {
	case diskFree:
		w.leaveFree(diskDir, room)
	case farDir, outDir:
		w.leaveFree(w.Trial.Where, room)
	}
}

// spendReserve takes all room as it appears, while the volume makes small changes.
func (w *world) spendReserve() {
	top, err := os.Open(mntDir)
	w.must(err)
	w.inTime("changing a full volume", func() {
		for range 100 {
			w.leaveFree(diskDir, 0)
			if top.Chmod(0o755) != nil || top.Sync() != nil {
				return
			}
		}
	})
	w.must(top.Close())
}

func (w *world) liftLimit() {
	for _, dir := range []string{diskDir, farDir, outDir} {
		w.must(resize(dir, roomy))
	}
	if w.Trial.Where == maxSize && !w.rdcfs("config", "--unset", storeDir, maxSize) {
		w.abort(roomKept, "the limit cannot be lifted")
	}
}

// leaveFree does what another program does by filling a filesystem, without using the memory.
func (w *world) leaveFree(dir string, room int64) {
	for {
		st := w.statfs(dir)
		used := int64(st.Blocks-st.Bfree) * st.Bsize
		// A size of 0 would be no limit. One below the use is refused, as when the daemon has just written.
		if err := resize(dir, max(used+room, 1)); !errors.Is(err, unix.EINVAL) {
			w.must(err)
			return
		}
	}
}

func resize(dir string, size int64) error {
	return unix.Mount("", dir, "", unix.MS_REMOUNT, fmt.Sprint("size=", size))
}

func (w *world) statfs(dir string) (st unix.Statfs_t) {
	w.must(unix.Statfs(dir, &st))
	return st
}

func available(st unix.Statfs_t) int64 { return int64(st.Bavail) * st.Frsize }
