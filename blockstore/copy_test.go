package blockstore

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func copyFiles(t *testing.T, from, to, pattern string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(from, pattern))
	must(t, err)
	for _, path := range paths {
		content, err := os.ReadFile(path)
		must(t, err)
		target := filepath.Join(to, path[len(from):])
		must(t, errors.Join(os.MkdirAll(filepath.Dir(target), 0o700), os.WriteFile(target, content, 0o600)))
	}
}

func fill(t *testing.T, s *Store, m model, first, end int) {
	t.Helper()
	for i := first; i < end; i++ {
		must(t, m.set(s, keyName(i), i))
	}
}

func TestBlocksThatMovedWhileTheStoreWasCopiedAreFound(t *testing.T) {
	s, m, dir := mustOpen(t, t.TempDir(), Options{}), model{}, t.TempDir()
	path := pathOf(t, s)
	fill(t, s, m, 0, 80)
	s.sealSegment()
	fill(t, s, m, 80, 90)
	s.collector.mu.Lock()
	for i := 0; i < 80; i += 2 {
		must(t, m.set(s, keyName(i), -1))
	}
	must(t, s.Protect())
	for _, pattern := range []string{"format*", "keys*", "journal/*"} {
		copyFiles(t, path, dir, pattern)
	}
	// Some blocks go to the end of a segment that the copied journal lists, and some to a new one.
	victims, err := s.listSegments(0, nil)
	must(t, err)
	_, err = s.collector.step(victims[:1])
	s.collector.mu.Unlock()
	must(t, errors.Join(err, s.Protect()))
	early := t.TempDir()
	for _, pattern := range []string{"format*", "keys*", "journal/*"} {
		copyFiles(t, dir, early, pattern)
	}
	copyFiles(t, path, early, "segments/*")
	must(t, errors.Join(set(s, keyName(89), -1), set(s, keyName(88), -1), set(s, keyName(87), -1), s.Collect(context.Background(), nil)))
	copyFiles(t, path, dir, "segments/*")
	closeClean(t, s)

	for _, opts := range []Options{{ReadOnly: true}, {}, {}} {
		s := mustOpen(t, early, opts)
		m.expectIn(t, s)
		closeClean(t, s)

		s = mustOpen(t, dir, opts)
		if _, damaged := check(t, s, false); len(damaged) != 3 {
			t.Errorf("the blocks %v are lost, and only three were deleted meanwhile", damaged)
		}
		must(t, s.Close())
	}
}

func TestNothingIsDeletedWhileASegmentIsMissing(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	fill(t, s, m, 0, 20)
	dir := pathOf(t, s)
	must(t, s.Close())
	listed, stray := onlyFile(t, dir, "segments/*.seg"), dir+"/segments/0000000000ff.seg"
	must(t, errors.Join(os.Rename(listed, dir+"/away"), os.WriteFile(stray, []byte("?"), 0o600)))
	s = mustOpen(t, dir, Options{})
	must(t, errors.Join(s.Collect(context.Background(), nil), s.Close()))
	onlyFile(t, dir, "segments/*ff.seg")

	must(t, os.Rename(dir+"/away", listed))
	s = mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	closeClean(t, s)
	onlyFile(t, dir, "segments/*.seg")
}

func TestSegmentsThatAreNewerThanTheJournalAreKept(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	fill(t, s, m, 0, 5)
	must(t, s.Protect())
	dir := crashCopy(t, s)
	s.sealSegment()
	must(t, errors.Join(set(s, "later", 9), s.Protect()))
	copyFiles(t, pathOf(t, s), dir, "segments/*")
	closeClean(t, s)
	s = mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	closeClean(t, s)
	onlyFile(t, dir, "damaged-*/*.seg")
}

// diverged returns two closed copies of a store that have gone on in step, with other blocks.
func diverged(t *testing.T) (dirs [2]string, models [2]model) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	fill(t, s, m, 0, 5)
	path := pathOf(t, s)
	must(t, s.Close())
	for n := range dirs {
		dirs[n], models[n] = copyStore(t, path), maps.Clone(m)
		s := mustOpen(t, dirs[n], Options{})
		s.stop()
		s.workers.Wait()
		for i := 5; i < 30; i++ {
			must(t, models[n].set(s, keyName(i), 100*n+i))
		}
		must(t, s.Close())
	}
	return dirs, models
}

func TestAFileOfACopyNeverPasses(t *testing.T) {
	dirs, models := diverged(t)
	for _, name := range storeFiles(t, dirs[1]) {
		for _, withoutIndex := range []bool{false, true} {
			dir := copyStore(t, dirs[0])
			copyFiles(t, dirs[1], dir, name)
			if withoutIndex {
				must(t, os.RemoveAll(dir+"/index"))
			}
			s, err := open(dir, Options{})
			if withoutIndex && strings.HasPrefix(name, "journal/") && errors.Is(err, ErrNeedsRepair) {
				continue
			}
			must(t, err)
			if found, err := dump(t, s); strings.HasSuffix(name, "2.seg") {
				if !errors.Is(err, ErrDamaged) {
					t.Errorf("%s reads with %v", name, err)
				}
				for key, seed := range models[0] {
					must(t, set(s, key, seed))
				}
			} else if err != nil || !maps.Equal(found, models[0]) {
				t.Fatalf("with %s of a copy, the store holds %v: %v", name, found, err)
			}
			check(t, s, true)
			models[0].expectIn(t, s)
			closeClean(t, s)
		}
	}
}

func TestTheJournalWinsOverTheIndexOfACopy(t *testing.T) {
	dirs, models := diverged(t)
	must(t, os.RemoveAll(dirs[0]+"/index"))
	copyFiles(t, dirs[1], dirs[0], "index/*")
	s := mustOpen(t, dirs[0], Options{})
	models[0].expectIn(t, s)
	closeClean(t, s)
}

func TestAWriterWhoseStoreIsTakenOverConfirmsNothingMore(t *testing.T) {
	first, m := mustOpen(t, t.TempDir(), Options{}), model{}
	dir := pathOf(t, first)
	fill(t, first, m, 0, 5)
	must(t, first.Protect())
	first.stop()
	first.workers.Wait()
	// As from another machine, over a filesystem that passes no locks on.
	must(t, errors.Join(syscall.Flock(int(first.lock.Fd()), syscall.LOCK_UN), first.lease.file.Close()))
	if _, err := open(dir, Options{}); !errors.Is(err, ErrInUse) {
		t.Fatalf("a second writer on this machine: %v", err)
	}
	elsewhere := first.lease.holder
	elsewhere.boot = "another"
	must(t, os.WriteFile(dir+"/lock", elsewhere.encode(), 0o600))

	second := mustOpen(t, dir, Options{})
	must(t, errors.Join(m.set(second, "second", 7), second.Sync()))
	if err := errors.Join(set(first, "first", 8), first.Sync()); !errors.Is(err, syscall.EIO) || first.Close() == nil {
		t.Errorf("the first writer goes on: %v", err)
	}
	must(t, errors.Join(m.set(second, "third", 9), second.Close(), os.RemoveAll(dir+"/index")))
	s := mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	closeClean(t, s)
}

func TestACopyOfAnOpenStoreIsNotInUse(t *testing.T) {
	s := mustOpen(t, t.TempDir(), Options{})
	dir := crashCopy(t, s)
	copyFiles(t, pathOf(t, s), dir, leaseName)
	closeClean(t, mustOpen(t, dir, Options{}))
	closeClean(t, s)
}

func TestFilesTakenFromAnOpenStoreAreMissed(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	dir := pathOf(t, s)
	fill(t, s, m, 0, 30)
	must(t, s.Protect())
	m.expectIn(t, s)
	must(t, errors.Join(os.Remove(onlyFile(t, dir, "segments/*.seg")), os.Remove(onlyFile(t, dir, "journal/*.log"))))
	pause(context.Background(), quietDelay)
	for key, seed := range maps.Clone(m) {
		must(t, m.set(s, key+" again", seed))
	}
	must(t, errors.Join(s.Sync(), s.maintain(context.Background())))
	crashed := crashCopy(t, s)
	must(t, os.RemoveAll(crashed+"/index"))
	closeClean(t, s)
	s = mustOpen(t, crashed, Options{})
	m.expectIn(t, s)

	s.stop()
	s.workers.Wait()
	must(t, errors.Join(set(s, "unsynced", 99), os.Remove(s.segmentDir().Join(s.unsealed().String()))))
	if err := errors.Join(s.Sync(), s.Close()); !errors.Is(err, syscall.EIO) || strings.Contains(err.Error(), "/proc/") {
		t.Errorf("syncing a block whose segment is gone: %v", err)
	}
}
