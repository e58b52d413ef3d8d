package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"
)

const (
	pageSize      = 4096
	randomCalls   = 2000
	smallAppends  = 50000
	syncedAppends = 300
	busyFiles     = 2000
)

// trial runs workloads on one filesystem, and records a figure for each row.
type trial struct {
	*filesystem
	dataset
	record func(row, float64)
	err    error
}

// do runs a step unless an earlier one has failed.
func (t *trial) do(step func() error) {
	if t.err == nil {
		t.err = step()
	}
}

// rate records units of work per second.
func (t *trial) rate(r row, units float64, work func() error) {
	t.do(func() error {
		start := time.Now()
		if err := work(); err != nil {
			return fmt.Errorf("%s: %s: %w", t.name, r.name, err)
		}
		t.record(r, units/time.Since(start).Seconds())
		return nil
	})
}

// growth records what fill adds to the filesystem, as a percentage of size.
func (t *trial) growth(r row, size int64, fill func()) {
	before, err := t.used()
	fill()
	t.do(t.remount)
	t.do(func() error {
		after, afterErr := t.used()
		t.record(r, 100*float64(after-before)/float64(size))
		return errors.Join(err, afterErr)
	})
}

func reading(path string, read func(*os.File) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(read(file), file.Close())
}

// writing returns when the writes are durable.
func writing(path string, flags int, write func(*os.File) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Sync(), file.Close())
}

var errWrongBytes = errors.New("read wrong bytes")

func expectAt(file *os.File, offset int64, buf, want []byte) error {
	if _, err := file.ReadAt(buf[:len(want)], offset); err != nil {
		return err
	} else if !bytes.Equal(buf[:len(want)], want) {
		return errWrongBytes
	}
	return nil
}

func (f largeFile) writeInCalls(path string, flags, callSize int) error {
	return writing(path, flags, func(file *os.File) (err error) {
		for offset := int64(0); offset < f.size && err == nil; offset += int64(callSize) {
			_, err = file.Write(f.at(offset, callSize))
		}
		return err
	})
}

func (f largeFile) expectIn(path string, size int64) error {
	buf := make([]byte, miB)
	return reading(path, func(file *os.File) (err error) {
		for offset := int64(0); offset < size && err == nil; offset += miB {
			err = expectAt(file, offset, buf, f.at(offset, int(min(miB, size-offset))))
		}
		return err
	})
}

// randomPages returns the offsets of up to count different pages.
func (f largeFile) randomPages(seed uint64, count int) []int64 {
	random, taken := rand.New(rand.NewPCG(seed, 0)), map[int64]bool{}
	var offsets []int64
	for len(offsets) < min(count, int(f.size/pageSize)) {
		if offset := random.Int64N(f.size/pageSize) * pageSize; !taken[offset] {
			offsets, taken[offset] = append(offsets, offset), true
		}
	}
	return offsets
}

// expectPages compares each page with the large file's bytes at an offset that source gives.
func (f largeFile) expectPages(path string, offsets []int64, source func(int64) int64) error {
	buf := make([]byte, pageSize)
	return reading(path, func(file *os.File) (err error) {
		for i := 0; i < len(offsets) && err == nil; i++ {
			err = expectAt(file, offsets[i], buf, f.at(source(offsets[i]), pageSize))
		}
		return err
	})
}

func same(offset int64) int64 { return offset }

func (t *trial) largeWorkloads() {
	f, path, megabytes := t.large, t.path("large"), float64(t.large.size)/1e6
	t.growth(rowLargeSize, f.size, func() {
		t.rate(rowWrite, megabytes, func() error { return f.writeInCalls(path, 0, miB) })
	})
	t.rate(rowRead, megabytes, func() error { return f.expectIn(path, f.size) })
	t.do(t.remount)
	offsets := f.randomPages(1, randomCalls)
	t.rate(rowRandomReads, float64(len(offsets)), func() error { return f.expectPages(path, offsets, same) })
	t.do(t.remount)
	t.rate(rowSecondCopy, megabytes, func() error { return f.writeInCalls(t.path("copy"), 0, miB) })
	t.do(func() error { return os.Remove(t.path("copy")) })
	t.do(t.remount)
	offsets = f.randomPages(2, randomCalls)
	elsewhere := func(offset int64) int64 { return offset / 3 }
	t.rate(rowRandomWrites, float64(len(offsets)), func() error {
		return writing(path, 0, func(file *os.File) (err error) {
			for i := 0; i < len(offsets) && err == nil; i++ {
				_, err = file.WriteAt(f.at(elsewhere(offsets[i]), pageSize), offsets[i])
			}
			return err
		})
	})
	t.do(t.remount)
	t.do(func() error { return f.expectPages(path, offsets, elsewhere) })
}

// movedWorkloads reads a file that was written in turns with another, which is gone.
func (t *trial) movedWorkloads() {
	f := t.large
	other := largeFile{f.unit, f.size, 0x80}
	t.do(func() error {
		return writing(t.path("large"), 0, func(kept *os.File) error {
			return writing(t.path("other"), 0, func(gone *os.File) (err error) {
				for offset := int64(0); offset < f.size && err == nil; offset += miB {
					_, keptErr := kept.Write(f.at(offset, miB))
					_, goneErr := gone.Write(other.at(offset, miB))
					if err = errors.Join(keptErr, goneErr); offset%(2*miB) == 0 && t.rdcfs != nil {
						err = errors.Join(err, kept.Sync(), gone.Sync()) // or the kernel would not take turns
					}
				}
				return err
			})
		})
	})
	t.do(func() error { return os.Remove(t.path("other")) })
	if t.rdcfs != nil {
		t.do(func() error { return t.rdcfs("gc", t.point) })
	}
	t.do(t.remount)
	t.rate(rowMovedRead, float64(f.size)/1e6, func() error { return f.expectIn(t.path("large"), f.size) })
}

// busyWorkloads creates small files while other programs keep every core busy twice over.
func (t *trial) busyWorkloads() {
	for range 2 * runtime.NumCPU() {
		spinner := exec.Command("sh", "-c", "while :; do :; done")
		spinner.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		if t.do(spinner.Start); t.err == nil {
			defer func() { _, _ = spinner.Process.Kill(), spinner.Wait() }() // it ends by that signal
		}
	}
	files := min(t.files, busyFiles)
	t.rate(rowBusyCreate, float64(files), func() (err error) {
		for n := 0; n < files && err == nil; n++ {
			err = os.WriteFile(t.path(fmt.Sprint(n)), t.large.at(int64(n)*1000, 1000), 0o644)
		}
		return err
	})
}

func (t *trial) smallWorkloads() {
	f := largeFile{unit: t.large.unit, size: smallAppends * 100}
	t.rate(rowAppends, smallAppends, func() error { return f.writeInCalls(t.path("log"), os.O_APPEND, 100) })
	t.do(t.remount)
	t.do(func() error { return errors.Join(f.expectIn(t.path("log"), f.size), os.Remove(t.path("log"))) })
	t.do(t.remount)
	t.rate(rowSyncs, syncedAppends, func() error {
		return writing(t.path("synced"), os.O_APPEND, func(file *os.File) (err error) {
			for i := int64(0); i < syncedAppends && err == nil; i++ {
				_, err = file.Write(f.at(i*pageSize, pageSize))
				err = errors.Join(err, file.Sync())
			}
			return err
		})
	})
	t.do(t.remount)
	t.do(func() error { return f.expectIn(t.path("synced"), syncedAppends*pageSize) })
}

func (t *trial) treeWorkloads() {
	dir, files := t.path("tree"), float64(t.files)
	t.growth(rowTreeSize, t.treeSize, func() {
		t.do(func() error { return os.Mkdir(dir, 0o755) })
		t.rate(rowUnpack, files, func() error { return errors.Join(run("tar", "-xf", t.treeTar, "-C", dir), t.unmount()) })
	})
	t.rate(rowTreeRead, files, func() error { return readWithTar(dir) })
	t.do(func() error { return t.expectTree(dir) })
	t.do(t.remount)
	t.rate(rowRemove, files, func() error { return errors.Join(run("rm", "-r", dir), t.unmount()) })
}

func readWithTar(dir string) error {
	tar := exec.Command("tar", "-c", "-C", dir, ".")
	tar.Stdout = io.Discard // into /dev/null, tar would read nothing
	return tar.Run()
}

// importWorkloads loads the tree by each filesystem's fastest way.
func (t *trial) importWorkloads() {
	load := func() error { return errors.Join(run("tar", "-xf", t.treeTar, "-C", t.point), t.unmount()) }
	if t.rdcfs != nil {
		t.do(t.unmount)
		load = func() error { return t.rdcfs("import", t.backing, t.treeDir, "/") }
	}
	t.rate(rowImport, float64(t.files), load)
	t.do(t.remount)
	t.do(func() error { return t.expectTree(t.point) })
}

func (t *trial) expectTree(dir string) error {
	return run("diff", "-rq", "--no-dereference", t.treeDir, dir)
}

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
