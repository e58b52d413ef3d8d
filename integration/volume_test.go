package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// volume is a store and its mountpoint, "mnt", in a directory of their own.
// When the test ends, it is unmounted and must pass fsck.
type volume struct {
	t               *testing.T
	dir, store, mnt string
	password        []string // the flags that open the store, if it is encrypted
	env             []string // more variables for its commands
	daemon          *exec.Cmd
	exited          chan struct{}
}

const (
	kiB, miB  = 1 << 10, 1 << 20
	blockSize = 16 * kiB
	nobody    = 65534
)

// scratchDir is a temporary directory that other users can reach.
func scratchDir(t *testing.T) string {
	dir := value(filepath.EvalSymlinks(t.TempDir()))
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	must(t, os.Chmod(dir, 0o755))
	return dir
}

func newVolume(t *testing.T) *volume {
	dir := scratchDir(t)
	v := &volume{t: t, dir: dir, store: filepath.Join(dir, "store"), mnt: filepath.Join(dir, "mnt")}
	t.Cleanup(v.finish)
	return v
}

func mounted(t *testing.T, flags ...string) *volume {
	t.Helper()
	v := newVolume(t)
	v.mount(flags...)
	return v
}

func (v *volume) finish() {
	if !v.t.Failed() && v.isMounted() {
		v.unmount()
	}
	if v.daemon != nil {
		v.kill()
	}
	if v.isMounted() && unix.Unmount(v.mnt, unix.MNT_FORCE|unix.MNT_DETACH) != nil {
		execute("", nil, "fusermount3", "-uz", v.mnt)
	}
	if _, err := os.Stat(v.store); v.t.Failed() {
		v.t.Log("the daemon's log:\n" + v.log())
	} else if err == nil {
		v.unlocked("fsck", v.store).expect(v.t, 0, "clean")
	}
}

func (v *volume) log() string {
	text, _ := os.ReadFile(filepath.Join(v.dir, "log"))
	return string(text)
}

// start runs a daemon as a child, so that it can be killed.
func (v *volume) start(flags ...string) {
	v.t.Helper()
	needFUSE(v.t)
	flags = slices.Concat(flags, v.password)
	log := value(os.OpenFile(filepath.Join(v.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	daemon, exited := exec.Command(program, append([]string{"mount", "--foreground", v.store, v.mnt}, flags...)...), make(chan struct{})
	daemon.Stderr, daemon.Env = log, append(os.Environ(), v.env...)
	must(v.t, daemon.Start())
	must(v.t, log.Close())
	// A mount that hangs must fail its test, not stop the whole run.
	watchdog := time.AfterFunc(*daemonLimit, func() { _ = daemon.Process.Signal(syscall.SIGQUIT) })
	go func() {
		_ = daemon.Wait() // ProcessState has the result
		watchdog.Stop()
		close(exited)
	}()
	v.daemon, v.exited = daemon, exited
}

func (v *volume) hasExited() bool {
	select {
	case <-v.exited:
		return true
	default:
		return false
	}
}

// tryMount reports whether the daemon got as far as mounting.
func (v *volume) tryMount(flags ...string) bool {
	v.t.Helper()
	before := strings.Count(v.log(), "msg=mounted")
	v.start(flags...)
	eventually(v.t, "the mount answers", func() bool { return strings.Count(v.log(), "msg=mounted") > before || v.hasExited() })
	return !v.hasExited()
}

func (v *volume) mount(flags ...string) {
	v.t.Helper()
	if !v.tryMount(flags...) {
		v.t.Fatal("the daemon did not mount")
	}
}

func (v *volume) awaitCleanExit() {
	v.t.Helper()
	eventually(v.t, "the daemon exits", v.hasExited)
	if state := v.daemon.ProcessState; !state.Success() || strings.Contains(v.log(), "panic") {
		v.t.Fatalf("the daemon ended with %v", state)
	}
	v.daemon = nil
}

func (v *volume) unmount() {
	v.t.Helper()
	// A child that another test is starting holds this process's files for a moment.
	var result outcome
	for range 20 {
		if result = v.rdcfs("umount", v.mnt); !strings.Contains(result.stderr, "is busy") {
			break
		}
		time.Sleep(20 * time.Millisecond)
	}
	result.expect(v.t, 0)
	if v.daemon != nil {
		v.awaitCleanExit()
	}
}

func (v *volume) remount(flags ...string) {
	v.t.Helper()
	v.unmount()
	v.mount(flags...)
}

// twice runs a check before and after a remount, since the page cache hides most faults.
func (v *volume) twice(check func()) {
	v.t.Helper()
	check()
	v.remount()
	check()
}

// kill leaves a dead mount behind.
func (v *volume) kill() {
	_ = v.daemon.Process.Kill() // it may have exited
	v.daemon = nil
}

func (v *volume) isMounted() bool {
	escaped := strings.NewReplacer(`\`, `\134`, " ", `\040`, "\n", `\012`).Replace(v.mnt)
	return strings.Contains(string(value(os.ReadFile("/proc/self/mountinfo"))), " "+escaped+" ")
}

func (v *volume) path(name string) string { return filepath.Join(v.mnt, name) }

func (v *volume) run(name string, args ...string) outcome {
	if v.env != nil {
		name, args = "env", slices.Concat(v.env, []string{name}, args)
	}
	return execute(v.dir, nil, name, args...)
}

func (v *volume) rdcfs(args ...string) outcome { return v.run(program, args...) }

func (v *volume) unlocked(args ...string) outcome { return v.rdcfs(slices.Concat(args, v.password)...) }

func (v *volume) try(script string) outcome {
	return v.run("bash", "-euo", "pipefail", "-c", script)
}

// sh runs a script beside the mountpoint, and returns its output.
func (v *volume) sh(script string) string {
	v.t.Helper()
	return v.try(script).expect(v.t, 0)
}

func (v *volume) asNobody(script string) outcome {
	return execute(v.dir, &syscall.Credential{Uid: nobody, Gid: nobody}, "bash", "-euo", "pipefail", "-c", script)
}

func (v *volume) write(name string, data []byte) {
	v.t.Helper()
	must(v.t, os.WriteFile(v.path(name), data, 0o644))
}

func (v *volume) expectFile(name string, want []byte) {
	v.t.Helper()
	got, err := os.ReadFile(v.path(name))
	must(v.t, err)
	if at := firstDifference(got, want); at >= 0 {
		v.t.Fatalf("%s has %d bytes, want %d; they differ from byte %d", name, len(got), len(want), at)
	}
}

func (v *volume) stat(name string) (st unix.Stat_t) {
	v.t.Helper()
	must(v.t, unix.Lstat(v.path(name), &st))
	return st
}

// storeSize is what the store takes on the disk beyond its reserve, which an empty one has too.
func (v *volume) storeSize() (total int64) {
	_ = filepath.WalkDir(v.store, func(path string, _ fs.DirEntry, _ error) error {
		if st := (unix.Stat_t{}); unix.Lstat(path, &st) == nil && path != filepath.Join(v.store, "reserve") {
			total += st.Blocks * 512
		}
		return nil
	})
	return total
}

// settledSize is storeSize with the store closed.
func (v *volume) settledSize() int64 {
	v.t.Helper()
	v.unmount()
	defer v.mount()
	return v.storeSize()
}

type usage struct {
	Logical int64 `json:"logical_bytes"`
	Stored  int64 `json:"stored_bytes"`
	Codecs  map[string]usage
	Volume  map[string]int64
}

func (v *volume) usage(name string) (u usage) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(v.rdcfs("stat", "--json", v.path(name)).expect(v.t, 0)), &u))
	return u
}

// mountWithMetrics returns a function that reads one of the daemon's counters.
func (v *volume) mountWithMetrics() (metric func(name string) int64) {
	v.t.Helper()
	listener := value(net.Listen("tcp", "127.0.0.1:0"))
	must(v.t, listener.Close())
	v.mount("--metrics", listener.Addr().String())
	return func(name string) int64 {
		response := value(http.Get("http://" + listener.Addr().String() + "/metrics"))
		_, rest, _ := strings.Cut(string(value(io.ReadAll(response.Body))), "\nrdcfs_"+name+" ")
		must(v.t, response.Body.Close())
		var count float64
		value(fmt.Sscan(rest, &count))
		return int64(count)
	}
}

// segments returns the paths of the store's segments, the oldest first.
func (v *volume) segments() []string { return value(filepath.Glob(v.store + "/segments/*.seg")) }

func sidecarOf(segment string) string { return strings.TrimSuffix(segment, ".seg") + ".par" }

// disk is an ext4 image on a loop device, at "disk" beside a volume's mountpoint.
type disk struct {
	v     *volume
	image string
}

// onDisk returns a volume whose store lies on a disk of its own.
func onDisk(t *testing.T, size int) (*volume, *disk) {
	v := forLoopDisk(t, "mkfs.ext4", "mount")
	d := &disk{v: v, image: "image"}
	// Without blocks set aside for root, a full disk is full for the daemon too.
	v.sh(fmt.Sprintf("truncate -s %d image; mkfs.ext4 -q -m 0 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 image; mkdir disk", size))
	d.mount()
	t.Cleanup(func() { _ = unix.Unmount(filepath.Join(v.dir, "disk"), unix.MNT_DETACH) })
	t.Cleanup(v.finish)
	return v, d
}

func (d *disk) mount() { d.v.sh("mount -o loop " + d.image + " disk") }

// forLoopDisk returns a volume whose store is to lie on "disk", which the caller mounts with the tools.
func forLoopDisk(t *testing.T, tools ...string) *volume {
	needRoot(t)
	needFUSE(t)
	needTools(t, tools...)
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		lacking(t, "loop devices")
	}
	dir := scratchDir(t)
	return &volume{t: t, dir: dir, store: filepath.Join(dir, "disk/store"), mnt: filepath.Join(dir, "mnt")}
}
