// Package rig builds the program for the tests, and checks that the machine has what they need.
package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
)

// Build makes the program in dir and returns its path. It gets the race detector if the tests have it.
func Build(dir string) (string, error) {
	program := filepath.Join(dir, "rdcfs")
	args := []string{"build", "-o", program}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "github.com/rdcfs/rdcfs/cmd/rdcfs")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return program, nil
}

// Lacking skips a test that this machine cannot run. CI must be able to run them all.
func Lacking(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal("this test needs " + what)
	}
	t.Skip("this test needs " + what)
}

// NeedTools skips a test unless the tools are in the PATH.
func NeedTools(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			Lacking(t, tool)
		}
	}
}

// NeedRoot skips a test that another user runs.
func NeedRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		Lacking(t, "root")
	}
}

// NeedFUSE skips a test that cannot mount.
func NeedFUSE(t *testing.T) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		Lacking(t, "FUSE: "+err.Error())
	}
	if err := device.Close(); err != nil {
		t.Fatal(err)
	}
	if os.Geteuid() != 0 {
		NeedTools(t, "fusermount3")
	}
}
