package main

import (
	"os"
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
		Dir:  "testdata",
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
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
	if err := os.WriteFile(path, []byte(strings.Repeat("0123456789abcdef", 1<<20)), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(path, 64<<20); err != nil {
		t.Fatal(err)
	}
	report, err := sample.Analyze(t.Context(), path, admin.Watcher{})
	if err != nil {
		t.Fatal(err)
	}
	// Uncoded, the file takes the quarter of it that is not a hole.
	if none := report.Codecs[len(report.Codecs)-1]; none.Ratio < 0.21 || none.Ratio > 0.29 {
		t.Errorf("%+v", none)
	}
}
