package integration

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/rig"
)

var (
	seed        = flag.Uint64("seed", 1, "seed of the random workloads")
	daemonLimit = flag.Duration("daemon-limit", 8*time.Minute, "how long a daemon may run before it counts as hung")
)

// program is the rdcfs under test.
var program string

func TestMain(m *testing.M) {
	flag.StringVar(&program, "program", "", "`path` of a program named rdcfs to test, in place of one built here")
	if flag.Parse(); *writerJob != "" {
		runWriter(*writerJob)
	}
	syscall.Umask(0o022)
	dir, err := os.MkdirTemp("", "rdcfs-test-")
	if err == nil && program == "" {
		program, err = rig.Build(dir)
	}
	if err == nil {
		err = os.Chmod(dir, 0o755)
	}
	err = errors.Join(err,
		os.Setenv("PATH", filepath.Dir(program)+":"+os.Getenv("PATH")+":/usr/sbin:/sbin"),
		os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0"),
		os.Setenv("LC_ALL", "C"),
		choosePassword(dir),
	)
	status := 1
	if err == nil {
		status = m.Run()
	}
	if err := errors.Join(err, os.RemoveAll(dir)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// value unwraps a result whose error would mean that the test itself is broken.
func value[T any](result T, err error) T {
	if err != nil {
		panic(err)
	}
	return result
}

func expectErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

var lacking, needTools, needRoot, needFUSE = rig.Lacking, rig.NeedTools, rig.NeedRoot, rig.NeedFUSE

// long marks a test that -short leaves out.
func long(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test is long")
	}
}

// outcome is how a command ended.
type outcome struct {
	status         int
	stdout, stderr string
}

func (o outcome) String() string { return fmt.Sprintf("status %d\n%s%s", o.status, o.stdout, o.stderr) }

const commandTimeout = 3 * time.Minute

// execute runs a command in dir, as user if that is not nil.
func execute(dir string, user *syscall.Credential, name string, args ...string) outcome {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, &stdout, &stderr, 5*time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	if err := cmd.Run(); err != nil && cmd.ProcessState.ExitCode() <= 0 {
		return outcome{-1, stdout.String(), stderr.String() + err.Error()}
	}
	return outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// expect fails the test unless the command ended with status and said all of the phrases.
func (o outcome) expect(t *testing.T, status int, phrases ...string) string {
	t.Helper()
	missing := slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(o.stdout+o.stderr, p) })
	if o.status != status || missing {
		t.Fatalf("want status %d and %q, got %v", status, phrases, o)
	}
	return o.stdout
}

// eventually waits for something that happens in the background. The limit
// only turns a hang into a failure.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > 90*time.Second {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

func goSource(t *testing.T) string {
	return filepath.Join(strings.TrimSpace(execute("", nil, "go", "env", "GOROOT").expect(t, 0)), "src")
}
