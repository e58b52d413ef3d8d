package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	fullFiles, fullFileSize = 1_000_000, 10 << 30
	filesPerDir             = 1000
	snapshotCount           = 1000
	idleTime                = 10 * time.Second
)

// scaleRun is the figures for one size of volume, in the order that they were taken.
type scaleRun struct {
	trial
	ctx            context.Context
	names, figures []string
	peakKiB        atomic.Int64
	daemon         atomic.Pointer[string] // its directory in /proc
}

// measureScale fills a volume to a tenth of the scale, then another to all of it.
func (c *config) measureScale(ctx context.Context, data dataset) error {
	var runs []*scaleRun
	for _, scale := range []float64{c.scale / 10, c.scale} {
		s := &scaleRun{ctx: ctx, trial: trial{filesystem: c.newFilesystem(rdcfsName), dataset: data}}
		s.files, s.large.size = int(scale*fullFiles), max(int64(scale*fullFileSize)/miB, 1)*miB
		measure := s.measure
		if c.only == "open" {
			measure = func() error { return s.measureOpening(c.program) }
		}
		if err := s.with(measure); err != nil {
			return err
		}
		runs = append(runs, s)
	}
	heading := func(s *scaleRun) string { return fmt.Sprintf("%d files, %d MiB", s.files, s.large.size/miB) }
	fmt.Printf("| | %s | %s |\n|---|--:|--:|\n", heading(runs[0]), heading(runs[1]))
	for i, name := range runs[0].names {
		fmt.Printf("| %s | %s | %s |\n", name, runs[0].figures[i], runs[1].figures[i])
	}
	return nil
}

func (s *scaleRun) note(name string, figure float64) {
	fmt.Fprintf(os.Stderr, "%s: %.1f\n", name, figure)
	s.names, s.figures = append(s.names, name), append(s.figures, fmt.Sprintf("%.1f", figure))
}

// timed notes what work takes for each of count things, in a unit.
func (s *scaleRun) timed(name string, unit time.Duration, count int, work func() error) {
	s.do(s.ctx.Err)
	s.do(func() error {
		start := time.Now()
		err := work()
		s.note(name, float64(time.Since(start))/float64(unit)/float64(count))
		return err
	})
}

func (s *scaleRun) command(args ...string) func() error {
	return func() error { return s.rdcfs(args...) }
}

func (s *scaleRun) measure() error {
	ctx, stop := context.WithCancel(s.ctx)
	defer stop()
	go s.watchMemory(ctx)
	f, large, sync := s.large, s.path("large"), s.command("sync", s.point)

	s.timed("Create a file, µs", time.Microsecond, s.files, func() error { return errors.Join(s.eachFile(s.createFile), sync()) })
	s.timed("Write a MiB of the large file, ms", time.Millisecond, int(f.size/miB), func() error { return f.writeInCalls(large, 0, miB) })
	s.do(s.unmount)
	s.do(s.mount)
	s.timed("Read a file, µs", time.Microsecond, s.files, func() error { return s.eachFile(s.checkFile) })
	s.do(s.remount)

	before, err := s.used()
	s.timed("Take a snapshot, ms", time.Millisecond, 1, s.command("snapshot", "create", s.point, "first"))
	after, afterErr := s.used()
	s.do(func() error { return errors.Join(err, afterErr) })
	s.note("Its cost, KiB", float64(after-before)/1024)

	s.readDuring("nothing else", func() error { time.Sleep(time.Second); return nil })
	other := largeFile{f.unit, min(f.size, 1024*miB), 0x80}
	s.readDuring("a large write and its fsync", func() error { return other.writeInCalls(s.path("other"), 0, miB) })
	s.do(func() error { return zeroAThird(s.path("other"), other.size) })
	s.readDuring("gc", s.command("gc", s.point))
	s.measureIdle()

	for i := range min(snapshotCount, s.files/10) {
		s.do(func() error { return s.createFile(i, s.fileName(i)) })
		s.do(func() error { return os.Chtimes(s.fileName(0), time.Now(), time.Now()) })
		s.do(s.command("snapshot", "create", s.point, strconv.Itoa(i)))
	}
	s.do(s.remount)
	s.timed("Read a file after up to 1,000 more snapshots, µs", time.Microsecond, s.files, func() error { return s.eachFile(s.checkFile) })
	s.timed("Delete a file, µs", time.Microsecond, s.files, func() error {
		return errors.Join(s.eachFile(func(_ int, path string) error { return os.Remove(path) }), sync())
	})
	s.note("The daemon's peak anonymous memory, MiB", float64(s.peakKiB.Load())/1024)
	return s.err
}

// measureRandomReads notes the median of several runs, since each is short.
func (s *scaleRun) measureRandomReads() {
	const runs = 7
	microseconds := make([]float64, runs)
	for i := range microseconds {
		s.do(s.loadBacking)
		s.do(s.remount)
		s.do(func() error {
			offsets, start := s.large.randomPages(uint64(10+i), randomCalls), time.Now()
			err := s.large.expectPages(s.path("large"), offsets, same)
			microseconds[i] = float64(time.Since(start).Microseconds()) / float64(len(offsets))
			return err
		})
	}
	s.note("Random 4 KiB read, µs", median(microseconds))
}

// loadBacking brings the blocks back into memory. A host may drop idle pages
// in the minutes that it takes to fill a large volume.
func (s *scaleRun) loadBacking() error {
	segments, err := filepath.Glob(filepath.Join(s.backing, "segments", "*.seg"))
	for i := 0; i < len(segments) && err == nil; i++ {
		err = reading(segments[i], func(file *os.File) error {
			_, err := io.Copy(io.Discard, file)
			return err
		})
		if errors.Is(err, os.ErrNotExist) {
			err = nil // it has been compacted
		}
	}
	return err
}

// fileName puts a fifth of the files in one directory.
func (s *scaleRun) fileName(n int) string {
	if n < s.files/5 {
		return s.path(fmt.Sprintf("crowded/file%07d", n))
	}
	return s.path(fmt.Sprintf("dir%04d/file%07d", n/filesPerDir, n))
}

func (s *scaleRun) eachFile(visit func(n int, path string) error) (err error) {
	for n := 0; n < s.files && err == nil; n++ {
		err = errors.Join(s.ctx.Err(), visit(n, s.fileName(n)))
	}
	return err
}

func (s *scaleRun) fileContent(n int) []byte {
	return append(fmt.Appendln(nil, n), s.large.at(int64(n)*100%(min(s.large.size, maxUnit)-pageSize), 200+n%800)...)
}

func (s *scaleRun) createFile(n int, path string) error {
	if n%filesPerDir == 0 || n == s.files/5 {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
	}
	return os.WriteFile(path, s.fileContent(n), 0o644)
}

func (s *scaleRun) checkFile(n int, path string) error {
	got, err := os.ReadFile(path)
	if err == nil && !slices.Equal(got, s.fileContent(n)) {
		return errWrongBytes
	}
	return err
}

func zeroAThird(path string, size int64) error {
	return writing(path, 0, func(file *os.File) (err error) {
		// A third stays below what the background compacts, and leaves the work to gc.
		for offset := int64(0); offset < size && err == nil; offset += 3 * miB {
			_, err = file.WriteAt(make([]byte, miB), offset)
		}
		return err
	})
}

// readDuring notes the 99th percentile of random reads, none of them cached, while work runs.
func (s *scaleRun) readDuring(what string, work func() error) {
	s.do(s.remount)
	s.do(func() error {
		offsets, buf, done := s.large.randomPages(3, 200000), make([]byte, pageSize), make(chan error, 1)
		var took []time.Duration
		err := reading(s.path("large"), func(file *os.File) (err error) {
			go func() { done <- work() }()
			for i := 0; i < len(offsets) && err == nil && (i == 0 || len(done) == 0); i++ {
				start := time.Now()
				err = expectAt(file, offsets[i], buf, s.large.at(offsets[i], pageSize))
				took = append(took, time.Since(start))
			}
			return errors.Join(err, <-done)
		})
		if slices.Sort(took); err == nil {
			s.note("Random read during "+what+", 99th percentile, µs", float64(took[len(took)*99/100].Microseconds()))
		}
		return err
	})
}

// findDaemon returns the directory in /proc of the process that serves the store.
func (s *scaleRun) findDaemon() string {
	serves := func(dir string) bool {
		command, _ := os.ReadFile(dir + "/cmdline")
		return strings.Contains(string(command), "\x00mount\x00"+s.backing+"\x00")
	}
	if known := s.daemon.Load(); known != nil && serves(*known) {
		return *known
	}
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		if environment, _ := os.ReadFile(dir + "/environ"); serves(dir) && strings.Contains(string(environment), "RDCFS_DAEMON") {
			s.daemon.Store(&dir)
			return dir
		}
	}
	return ""
}

func number(text string) int64 {
	n, _ := strconv.ParseInt(strings.TrimSuffix(text, " kB"), 10, 64)
	return n
}

func (s *scaleRun) watchMemory(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		s.peakKiB.Store(max(s.peakKiB.Load(), number(field(s.findDaemon()+"/status", "RssAnon"))))
	}
}

// measureIdle follows a write, so that all that it starts has to come to rest.
func (s *scaleRun) measureIdle() {
	s.do(func() error { return s.createFile(0, s.fileName(0)) })
	wait := min(idleTime, time.Duration(s.files)*time.Millisecond)
	time.Sleep(wait / 3)
	daemon := s.findDaemon()
	usage := func() (cpu time.Duration, written int64) {
		threads, _ := filepath.Glob(daemon + "/task/*/schedstat")
		for _, thread := range threads {
			running, _, _ := strings.Cut(field(thread, ""), " ")
			cpu += time.Duration(number(running))
		}
		return cpu, number(field(daemon+"/io", "write_bytes"))
	}
	cpuBefore, writtenBefore := usage()
	time.Sleep(wait)
	cpu, written := usage()
	s.note("Idle: processor time, ms per minute", float64(cpu-cpuBefore)/float64(wait)*60000)
	s.note("Idle: bytes written", float64(written-writtenBefore))
}
