package sweep

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/rig"
)

var (
	all      = flag.Bool("all", false, "run the full sweeps, and not a sample")
	only     = flag.String("case", "", "run the case of this `name`, or every variant of all whose names start with these parts")
	seed     = flag.Uint64("seed", 1, "chooses the sample, and among the variants of a case")
	program  = flag.String("program", "", "`path` of a program named rdcfs to test, in place of one built here")
	patience = flag.Duration("patience", time.Minute, "how long a command may sit idle before it counts as hung")
	workers  = flag.Int("workers", 3*runtime.NumCPU(), "how many cases run at once")
)

// workDir has the program, the fixtures and the mountpoint of each case's world.
var workDir string

func TestMain(m *testing.M) {
	if encoded := os.Getenv(orderVariable); encoded != "" {
		obey(encoded)
		return
	}
	flag.Parse()
	status, err := 1, prepare()
	if err == nil {
		status = m.Run()
	}
	if *only != "" && casesRun.Load() == 0 && status == 0 {
		err = errors.New("no case is named " + *only)
	}
	if err := errors.Join(err, os.RemoveAll(workDir)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func prepare() (err error) {
	if workDir, err = os.MkdirTemp("", "rdcfs-sweep-"); err != nil {
		return err
	}
	if *program == "" {
		*program, err = rig.Build(workDir)
	} else {
		*program, err = filepath.Abs(*program)
	}
	if err != nil {
		return err
	}
	if err := os.Mkdir(filepath.Join(workDir, "world"), 0o755); err != nil {
		return err
	}
	return os.Setenv("PATH", filepath.Dir(*program)+":"+os.Getenv("PATH"))
}
