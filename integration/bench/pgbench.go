package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

var transactionRate = regexp.MustCompile(`tps = ([0-9.]+)`)

// pgbenchWorkloads runs Debian's PostgreSQL on the filesystem, reached through a socket alone.
func (t *trial) pgbenchWorkloads() {
	programs, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pgbench")
	if len(programs) == 0 {
		t.err = errors.New("the group pgbench needs Debian's postgresql")
		return
	}
	data, sockets := t.path("pg"), filepath.Join(filepath.Dir(t.point), "pg")
	postgres := func(program string, args ...string) (string, error) {
		program = filepath.Join(filepath.Dir(programs[0]), program)
		return output("runuser", append([]string{"-u", "postgres", "--", "env", "-C", "/", "PGHOST=" + sockets, program}, args...)...)
	}
	step := func(program string, args ...string) func() error {
		return func() error {
			_, err := postgres(program, args...)
			return err
		}
	}
	scale, seconds := "10", "8"
	if t.large.size < 64*miB { // only to show that it works
		scale, seconds = "1", "1"
	}
	t.do(func() error {
		return errors.Join(os.Chmod(t.point, 0o755), run("install", "-d", "-m", "700", "-o", "postgres", data, sockets))
	})
	t.do(step("initdb", "--no-sync", data))
	if t.do(step("pg_ctl", "start", "-D", data, "-l", sockets+"/log", "-o", "-c listen_addresses= -k "+sockets)); t.err != nil {
		return
	}
	t.do(step("pgbench", "-i", "-s", scale))
	t.do(step("psql", "-c", "checkpoint"))
	t.do(func() error {
		report, err := postgres("pgbench", "-c", "4", "-T", seconds)
		match := transactionRate.FindStringSubmatch(report)
		if match == nil {
			return errors.Join(err, fmt.Errorf("pgbench says %q", report))
		}
		rate, err := strconv.ParseFloat(match[1], 64)
		t.record(rowPgbench, rate)
		return err
	})
	t.err = errors.Join(t.err, step("pg_ctl", "stop", "-D", data, "-m", "immediate")())
}
