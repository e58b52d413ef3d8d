package main

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/cmd/rdcfs/internal/sample"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"rdcfs": main, "mount.rdcfs": main})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Values[testKey{}] = env.T()
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "need": need, "sh": sh},
	})
}

// exits runs a command that must end with a given status: exits STATUS PROGRAM ARG...
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	if err := ts.Exec(args[1], args[2:]...); err != nil {
		status = err.(interface{ ExitCode() int }).ExitCode()
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("the exit status is %d", status)
	}
}

// need skips a script that this machine cannot run, and CI must: need PROGRAM...
func need(ts *testscript.TestScript, _ bool, programs []string) {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil && os.Getenv("CI") == "true" {
			ts.Fatalf("%v", err)
		} else if err != nil {
			ts.Value(testKey{}).(testscript.T).Skip(err)
		}
	}
}

type testKey struct{}

// sh is exits for a line of bash: sh STATUS LINE
func sh(ts *testscript.TestScript, _ bool, args []string) {
	exits(ts, false, []string{args[0], "bash", "-ec", args[1]})
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if cmd.Short == "" || !strings.Contains(cmd.Example, "rdcfs") && !strings.Contains(cmd.Example, "umount") {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	for _, root := range []*cobra.Command{newRootCommand(), newMountHelper(), newUmountHelper()} {
		check(root)
	}
}

func TestAnalyzeSamplesLargeFilesEvenly(t *testing.T) {
	path := t.TempDir() + "/file"
	if err := os.WriteFile(path, []byte(strings.Repeat("0123456789abcdef", 1<<20)+strings.Repeat("\x00", 48<<20)), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(path, 1<<30); err != nil {
		t.Fatal(err)
	}
	report, err := sample.Analyze(t.Context(), path, admin.Watcher{})
	if err != nil {
		t.Fatal(err)
	}
	// Uncoded, the file takes the quarter of its data that is not zeros. The hole does not count.
	if none := report.Codecs[len(report.Codecs)-1]; none.Ratio < 0.21 || none.Ratio > 0.29 {
		t.Errorf("%+v", none)
	}
}
