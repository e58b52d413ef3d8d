package integration

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var (
	kills     = flag.Int("kills", 12, "times to kill the daemon")
	powerCuts = flag.Int("power-cuts", 5, "times to cut the power")
)

// recoverFromCrash mounts again, sometimes after more kills during the recovery itself.
func (w *workload) recoverFromCrash() {
	v := w.v
	for w.random.IntN(4) == 0 {
		v.start()
		time.Sleep(time.Duration(w.random.IntN(60)) * time.Millisecond)
		exited := v.exited
		v.kill()
		<-exited
	}
	v.mount()
	w.verify()
	v.rdcfs("fsck", "mnt").expect(v.t, 0, "clean")
	if w.random.IntN(5) == 0 {
		v.remount()
	}
}

func TestKillsLoseNothingThatWasSynced(t *testing.T) {
	t.Parallel()
	w := newWorkload(mounted(t))
	for i := 0; i < *kills && !t.Failed(); i++ {
		w.runUntil(w.v.kill)
		w.recoverFromCrash()
	}
	t.Logf("%d kills in %d steps", *kills, w.steps.Load())
}

// cutPower stops the daemon and its disk where they are, and copies the image.
// What the disk's filesystem held only in memory is not in the copy.
func (d *disk) cutPower() {
	const shutDown, withoutFlushing = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	v := d.v
	must(v.t, v.daemon.Process.Signal(syscall.SIGSTOP))
	eventually(v.t, "the daemon has stopped", func() bool {
		for _, path := range value(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", v.daemon.Process.Pid))) {
			if stat, _ := os.ReadFile(path); strings.Contains(string(stat), ") R ") || strings.Contains(string(stat), ") S ") {
				return false
			}
		}
		return true
	})
	must(v.t, withFile(v.dir+"/disk", os.O_RDONLY, func(dir *os.File) error {
		return unix.IoctlSetPointerInt(int(dir.Fd()), shutDown, withoutFlushing)
	}))
	// A child would wait for the stopped daemon while it starts, to close this process's files.
	v.kill()
	v.sh("cp --sparse=always image copy")
}

func (d *disk) restorePower() {
	must(d.v.t, unix.Unmount(d.v.dir+"/disk", unix.MNT_DETACH))
	d.v.sh("mv copy image")
	d.mount()
}

func TestPowerCutsLoseNothingThatWasSynced(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 256*miB)
	v.mount()
	w := newWorkload(v)
	for i := 0; i < *powerCuts && !t.Failed(); i++ {
		w.runUntil(d.cutPower)
		d.restorePower()
		w.recoverFromCrash()
	}
	t.Logf("%d power cuts in %d steps", *powerCuts, w.steps.Load())
}

// A seek makes the daemon wait in the kernel for writes to its own mount. Killed
// just then, it cannot exit until the mount is aborted.
func TestKillWhileTheDaemonWaitsForItself(t *testing.T) {
	t.Parallel()
	needTools(t, "perl")
	v := mounted(t)
	for round := range 8 {
		// The file is another process's, since a child of this one would wait for it while it starts.
		seeker := exec.Command("perl", "-e", `open F, ">", shift; syswrite F, "x" x 3e6; syswrite STDOUT, "!"; sysseek F, 0, 4`,
			v.path(fmt.Sprint(round)))
		written := value(seeker.StdoutPipe())
		must(t, seeker.Start())
		value(written.Read(make([]byte, 1)))
		time.Sleep(time.Duration(1+3*(round/2)) * time.Millisecond)
		exited := v.exited
		v.kill()
		if round%2 == 1 {
			// A command may abort the mount, but a backup must not go on into the directory beneath.
			v.rdcfs("snapshot", "list", v.store).expect(t, 0)
			if err := os.WriteFile(v.path("astray"), nil, 0o644); err == nil {
				t.Fatal("a write succeeded with no daemon")
			}
		}
		v.mount()
		_ = seeker.Wait() // it may or may not have finished first
		<-exited
	}
	v.rdcfs("fsck", "mnt").expect(t, 0, "clean")
}

func TestUnsyncedWritesBecomeDurableByThemselves(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", []byte("small"))
	eventually(t, "a copy of the store has the file", func() bool {
		return strings.Contains(v.try("rm -rf copy; cp -r store copy; rdcfs export copy | tar -xO").stdout, "small")
	})
}

// A busy machine gets longer pauses. The log says which was enough.
func TestAQuietMountOutlastsAPowerCut(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 100*miB)
	v.mount()
	for pause := 300 * time.Millisecond; pause < time.Minute; pause *= 3 {
		for i := range 50 {
			v.write(fmt.Sprint(i), text(uint64(pause)+uint64(i), 10000))
		}
		v.sh("sync -f mnt")
		time.Sleep(pause)
		exited := v.exited
		d.cutPower()
		<-exited
		d.restorePower()
		v.mount()
		kept := 0
		for i := range 50 {
			if bytes.Equal(readIfThere(t, v.path(fmt.Sprint(i))), text(uint64(pause)+uint64(i), 10000)) {
				kept++
			}
		}
		if t.Logf("%d of 50 files outlasted a cut after %v", kept, pause); kept == 50 {
			return
		}
	}
	t.Error("the files never became durable")
}

func TestInterruptedDeletingAndRestoringResume(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	// Sharing makes a file of many slots quickly.
	v.write("many", text(1, miB))
	must(t, withFile(v.path("many"), os.O_RDWR, func(file *os.File) (err error) {
		for size := int64(miB); size < 1024*miB && err == nil; size *= 2 {
			_, err = unix.CopyFileRange(int(file.Fd()), new(int64(0)), int(file.Fd()), new(size), int(size), 0)
		}
		return err
	}))
	v.sh("rdcfs snapshot create mnt whole; cp mnt/many mnt/doomed; rdcfs sync mnt")
	journal := func() string { return v.sh("od -An -tu8 -N8 store/journal/head") }
	before := journal()
	done := make(chan outcome)
	go func() { done <- v.try("rm mnt/doomed; truncate -s 5 mnt/many") }()
	eventually(t, "the truncation has reached the journal", func() bool { return journal() != before })
	v.kill()
	<-done

	v.mount()
	if size := v.stat("many").Size; size != 5 && size != 1024*miB {
		t.Fatalf("half a truncation left %d bytes", size)
	}
	v.sh("truncate -s 5 mnt/many; truncate -s 1G mnt/many")
	if tail := value(readAt(v.path("many"), 1023*miB, miB)); firstDifference(tail, make([]byte, miB)) >= 0 {
		t.Error("the old tail is back")
	}
	v.unmount()

	before = journal()
	restore := exec.Command(program, "snapshot", "restore", v.store, "whole")
	must(t, restore.Start())
	eventually(t, "the restore has begun", func() bool { return journal() != before })
	_, _ = restore.Process.Kill(), restore.Wait() // it may have finished
	v.mount()
	if tail := value(readAt(v.path("many"), 1023*miB, miB)); firstDifference(tail, text(1, miB)) >= 0 {
		t.Error("the restore was not finished")
	}
}
