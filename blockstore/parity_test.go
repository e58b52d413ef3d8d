package blockstore

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

var harmRounds = flag.Int("harms", 25, "times to harm the files of a store")

// harmWithinBounds does to a file what a segment of its size must survive.
func harmWithinBounds(t *testing.T, path string, random *rand.Rand) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	info, err := file.Stat()
	must(t, err)
	size := info.Size()
	spoil := func(start, length int64) {
		junk := make([]byte, min(length, size-start))
		if random.IntN(2) == 0 {
			_, err = rand.NewChaCha8([32]byte{byte(start)}).Read(junk)
		}
		_, writeErr := file.WriteAt(junk, start)
		must(t, errors.Join(err, writeErr))
	}
	page := func() { spoil(random.Int64N(size)/disk.PageSize*disk.PageSize, disk.PageSize) }
	switch kind := random.IntN(4); {
	case size == 0:
	case kind == 0:
		flipBit(t, path, random.Int64N)
	case size < segment.TargetSize && kind == 1:
		must(t, file.Truncate(max(size-1-random.Int64N(disk.PageSize), 0)))
	case size < segment.TargetSize:
		page()
	case kind == 1:
		must(t, file.Truncate(size-1-random.Int64N(250_000)))
	case kind == 2:
		spoil(random.Int64N(size), 250_000)
	default:
		for range 4 {
			page()
		}
	}
	must(t, file.Close())
}

// Each round harms, of everything that is stored twice, one of the two.
func TestEveryFileMayBeHarmedWithinTheBounds(t *testing.T) {
	long(t)
	original, m := mustOpen(t, t.TempDir(), Options{}), model{}
	closed := pathOf(t, original)
	for _, end := range []int{2100, 2110, 2111} {
		fill(t, original, m, len(m), end)
		if original.sealSegment(); end == 2100 {
			must(t, original.Collect(context.Background(), nil))
		}
	}
	must(t, original.Close())
	random := rand.New(rand.NewPCG(1, 2))
	for round := range *harmRounds {
		dir := copyStore(t, closed)
		either := func(a, b string) string { return []string{a, b}[random.IntN(2)] }
		patterns := []string{either("index/*", "journal/*"), either(formatName, formatCopyName), either(ringName, ringCopyName)}
		if patterns[0] == "index/*" && random.IntN(2) == 0 {
			patterns[0] = "index/*.sst" // damage that the seal does not give away
		}
		for id := range segment.ID(4) {
			patterns = append(patterns, "segments/"+either((id+1).String(), either((id+1).String(), (id+1).ParityName())))
		}
		for _, pattern := range patterns {
			paths, err := filepath.Glob(filepath.Join(dir, pattern))
			must(t, err)
			for _, path := range paths {
				harmWithinBounds(t, path, random)
			}
		}
		s, err := open(dir, Options{ReadOnly: round%5 == 0})
		if err != nil {
			t.Fatalf("round %d, %q: %v", round, patterns, err)
		}
		if m.expectIn(t, s); s.readOnly {
			must(t, s.Close())
			s = mustOpen(t, dir, Options{})
		}
		check(t, s, true)
		closeClean(t, s)
		if !bytes.Equal(contentsOf(t, dir, "segments/*"), contentsOf(t, closed, "segments/*")) {
			t.Fatalf("round %d, %q: the segments are not as they were", round, patterns)
		}
		must(t, os.RemoveAll(dir))
	}
}

func TestAReadHealsAndACheckOnlyReports(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	fill(t, s, m, 0, 40)
	must(t, s.Protect())
	path := onlyFile(t, s.dir.Path, "segments/*.seg")
	intact := contentsOf(t, path, "")
	flipBit(t, path, middle)
	found, damaged := check(t, s, false)
	if len(found) != 1 || !strings.Contains(found[0].Problem, "can heal") || len(damaged) > 0 || bytes.Equal(contentsOf(t, path, ""), intact) {
		t.Fatalf("the check found %v and the damaged blocks %v", found, damaged)
	}
	m.expectIn(t, s)
	if stats := s.Stats(); stats.HealedPages != 1 || stats.ChecksumErrors != 0 || !bytes.Equal(contentsOf(t, path, ""), intact) {
		t.Errorf("after a read: %+v", stats)
	}
	closeClean(t, s)
}

func TestABadSectorIsWrittenAgain(t *testing.T) {
	var bad atomic.Int64
	s, m := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, path string) error {
		if op == disk.OpRead && strings.HasSuffix(path, ".seg") && bad.Add(-1) >= 0 {
			return syscall.EIO
		}
		return nil
	}}), model{}
	fill(t, s, m, 0, 40)
	must(t, s.Protect())
	m.expectIn(t, s)
	bad.Store(2) // by its hint, and by its record
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestProtectOutlastsADiskThatFailsForAMoment(t *testing.T) {
	var reads atomic.Int64
	s, m := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, path string) error {
		if op != disk.OpRead || !strings.HasSuffix(path, ".seg") {
			return nil
		} else if n := reads.Add(1); n > 1 && n < 10 { // the file opens, and then its first pages fail
			return syscall.EIO
		}
		return nil
	}}), model{}
	s.stop()
	s.workers.Wait()
	reads.Store(math.MinInt32)
	fill(t, s, m, 0, 40)
	reads.Store(0)
	must(t, s.Protect())
	flipBit(t, onlyFile(t, s.dir.Path, "segments/*.seg"), func(int64) int64 { return 100 })
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestASegmentThatTheDiskRefusedForLongGetsItsParityLater(t *testing.T) {
	t.Parallel()
	var failing atomic.Bool
	s, m := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, path string) error {
		if op == disk.OpRead && strings.HasSuffix(path, ".seg") && failing.Load() && inRead() {
			return syscall.EIO
		}
		return nil
	}}), model{}
	s.stop()
	s.workers.Wait()
	fill(t, s, m, 0, 40)
	s.sealSegment()
	failing.Store(true)
	if err := s.Protect(); !errors.Is(err, syscall.EIO) {
		t.Errorf("protecting a segment that cannot be read: %v", err)
	}
	failing.Store(false)
	must(t, s.Protect())
	flipBit(t, onlyFile(t, s.dir.Path, "segments/*.seg"), func(int64) int64 { return 100 })
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestASegmentThatIsCompactedWhileItGetsItsParityIsNoDamage(t *testing.T) {
	var log strings.Builder
	var overtake func()
	s, m := mustOpen(t, t.TempDir(), Options{Logger: slog.New(slog.NewTextHandler(&log, nil)), fault: func(op disk.Op, path string) error {
		if run := overtake; run != nil && op == disk.OpRead && strings.HasSuffix(path, ".seg") {
			overtake = nil
			run()
		}
		return nil
	}}), model{}
	s.stop()
	s.workers.Wait()
	fill(t, s, m, 0, 40)
	must(t, m.set(s, keyName(0), -1))
	s.sealSegment()
	overtake = func() { must(t, s.collector.compact(context.Background(), compaction{})) }
	must(t, s.Protect())
	if overtake != nil || log.Len() > 0 {
		t.Errorf("the compaction did not run, or the log says: %s", log.String())
	}
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestParityIsNeverMadeOfDamage(t *testing.T) {
	s, m := withoutParity(t), model{}
	fill(t, s, m, 0, 40)
	must(t, s.Configure(func(settings *Settings) error { settings.NoParity = false; return nil }))
	path := onlyFile(t, s.dir.Path, "segments/*")
	intact := contentsOf(t, path, "")
	flipBit(t, path, middle)
	must(t, s.Collect(context.Background(), nil))
	if _, damaged := check(t, s, true); len(damaged) != 1 {
		t.Fatalf("the damaged blocks are %v", damaged)
	}
	must(t, os.WriteFile(path, intact, 0o600))
	check(t, s, true)
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestParityFollowsACrashAndCostsSmallSyncsNothing(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	for i := range 50 {
		fill(t, s, m, i, i+1)
		must(t, s.Protect())
	}
	if size := int64(len(contentsOf(t, s.dir.Path, "segments/*.par"))); size > 6*disk.PageSize || size != s.Stats().ParityBytes {
		t.Errorf("the parity takes %d bytes, and counts as %d", size, s.Stats().ParityBytes)
	}
	fill(t, s, m, 50, 60)
	must(t, s.Sync())
	dir := crashCopy(t, s)
	closeClean(t, s)
	must(t, mustOpen(t, dir, Options{}).Close())
	flipBit(t, onlyFile(t, dir, "segments/*.seg"), func(size int64) int64 { return size - 1 })
	s = mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestHealingLeavesAloneWhatParityDoesNotCover(t *testing.T) {
	var bad atomic.Bool
	s, m := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, path string) error {
		if op == disk.OpRead && strings.HasSuffix(path, ".seg") && bad.Load() && inRead() {
			return syscall.EIO
		}
		return nil
	}}), model{}
	s.stop()
	s.workers.Wait()
	small := 0
	for len(content(small)) > disk.PageSize/2 {
		small++
	}
	must(t, errors.Join(m.set(s, "covered", small), s.Protect(), m.set(s, "not yet", 2), s.Sync()))
	bad.Store(true)
	if _, err := dump(t, s); err == nil {
		t.Error("a disk that fails gives all blocks")
	}
	bad.Store(false)
	m.expectIn(t, s)
	closeClean(t, s)
}

// inRead tells a read of a file from its opening, which a fault is not told.
func inRead() bool { return bytes.Contains(debug.Stack(), []byte("(*File).ReadAt")) }
