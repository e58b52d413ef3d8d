// Command bench measures rdcfs beside other filesystems and restic. Run it as root from the
// top of the repository:
//
//	go run ./integration/bench
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

type config struct {
	dir, file, tree, program, only, with, chart string
	rounds, sizeMiB, nights                     int
	scale, remote                               float64
}

func main() {
	var c config
	flag.StringVar(&c.dir, "dir", os.TempDir(), "work in a new directory inside `DIR`")
	flag.StringVar(&c.file, "file", "", "use `FILE` as the large file, instead of one made from Go's source and tools")
	flag.StringVar(&c.tree, "tree", "", "use `DIR` as the tree, instead of Go's source")
	flag.StringVar(&c.program, "program", "", "measure the rdcfs at `PATH`, instead of building it")
	flag.StringVar(&c.only, "only", "", "run only these `GROUPS` of large, moved, small, busy, pgbench, tree and import; with -scale, open")
	flag.StringVar(&c.with, "with", "", "compare only these `CONTESTANTS`, by name, with semicolons between")
	flag.StringVar(&c.chart, "chart", "", "also draw the comparison into `FILE`, as SVG")
	flag.IntVar(&c.nights, "nights", 0, "instead of the comparison, measure what `N` nights of a tar and a dump cost, beside restic")
	flag.IntVar(&c.rounds, "rounds", 3, "how often to run each workload")
	flag.IntVar(&c.sizeMiB, "size", 512, "size of the large file, in `MiB`")
	flag.Float64Var(&c.scale, "scale", 0, "instead of the comparison, test `N` million files and a file of N * 10 GiB")
	flag.Float64Var(&c.remote, "remote", 0, "instead of the comparison, push and read `N` GiB and N million files through versitygw, beside restic")
	flag.Parse()
	if err := c.run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (c *config) run() (err error) {
	if os.Geteuid() != 0 {
		return errors.New("loop devices need root")
	} else if c.rounds < 1 || c.sizeMiB < 1 {
		return errors.New("-rounds and -size must be at least 1")
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if c.dir, err = os.MkdirTemp(c.dir, "rdcfs-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(c.dir)) }()
	if c.program == "" {
		c.program = filepath.Join(c.dir, "rdcfs")
		if err := run("go", "build", "-o", c.program, "github.com/rdcfs/rdcfs/cmd/rdcfs"); err != nil {
			return err
		}
	}
	// PostgreSQL runs as its own user.
	if err := os.Chmod(c.dir, 0o755); err != nil {
		return err
	}
	if c.remote > 0 {
		return c.measureRemote(ctx)
	}
	data, err := c.prepareData()
	if err != nil {
		return err
	}
	fmt.Println(describeMachine())
	if c.nights > 0 {
		return c.measureNights(ctx, data)
	} else if c.scale > 0 {
		return c.measureScale(ctx, data)
	}
	return c.compare(ctx, data)
}

func output(name string, args ...string) (string, error) {
	text, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %.1000s", name, strings.Join(args, " "), err, text)
	}
	return strings.TrimSpace(string(text)), nil
}

func run(name string, args ...string) error {
	_, err := output(name, args...)
	return err
}

// field returns what follows a label in a file of /proc.
func field(path, label string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, label); ok {
			return strings.Trim(rest, " \t\n:")
		}
	}
	return ""
}

func describeMachine() string {
	return fmt.Sprintf("%d cores of %s, Linux %s, %s\n", runtime.NumCPU(), field("/proc/cpuinfo", "model name"),
		field("/proc/sys/kernel/osrelease", ""), runtime.Version())
}
