package blockstore

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// faultyRun is a short workload that goes on after errors. It returns each
// state that it committed, and the first one that a crash may still leave.
func faultyRun(t *testing.T, s *Store, syncFailed *atomic.Bool) (states []model, durable int) {
	s.stop() // so that each operation has its place
	s.workers.Wait()
	m := model{}
	states = []model{{}}
	for step := range 24 {
		failedBefore := syncFailed.Load()
		var err error
		switch {
		case step == 15:
			err = s.Collect(context.Background(), nil)
		case step%8 == 7:
			err = s.Protect()
		case step%4 == 3:
			err = s.Sync()
		default:
			if m.set(s, keyName(step%5), step%9-1) == nil {
				states = append(states, maps.Clone(m))
			}
			continue
		}
		if err == nil && failedBefore {
			t.Fatalf("step %d reported durability after a failed sync", step)
		} else if err == nil {
			durable = len(states) - 1
		}
	}
	m.expectIn(t, s)
	return states, durable
}

func TestEveryDiskOperationMayFail(t *testing.T) {
	long(t)
	for name, fault := range map[string]struct {
		errno   syscall.Errno
		lasting bool
	}{"one EIO": {syscall.EIO, false}, "one ENOSPC": {syscall.ENOSPC, false}, "a dead disk": {syscall.EIO, true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for nth, reached := int64(1), true; reached; nth++ {
				var ops atomic.Int64
				var syncFailed atomic.Bool
				dir := t.TempDir()
				s, err := open(dir, Options{Create: true, fault: func(op disk.Op, _ string) error {
					if op == disk.OpRead {
						return nil
					} else if n := ops.Add(1); n != nth && (n < nth || !fault.lasting) {
						return nil
					}
					syncFailed.CompareAndSwap(false, op == disk.OpSync)
					return fault.errno
				}})
				states, durable, dirs := []model{{}}, 0, []string{dir}
				if err == nil {
					states, durable = faultyRun(t, s, &syncFailed)
					dirs = append(dirs, crashCopy(t, s))
					if err = s.Close(); err != nil && !errors.Is(err, syscall.EIO) && !errors.Is(err, fault.errno) {
						t.Fatalf("operation %d: Close: %v", nth, err)
					}
				}
				for i, dir := range dirs {
					oldest := durable
					if i == 0 && err == nil {
						oldest = len(states) - 1
					}
					s := mustOpen(t, dir, Options{})
					found, err := dump(t, s)
					must(t, err)
					if !slices.ContainsFunc(states[oldest:], func(m model) bool { return maps.Equal(m, found) }) {
						t.Fatalf("operation %d: the store holds %v, not one of %v", nth, found, states[oldest:])
					}
					closeClean(t, s)
				}
				if reached = ops.Load() >= nth; !reached && nth < 40 {
					t.Fatalf("the workload has only %d disk operations", nth)
				}
			}
		})
	}
}

// busyDay reads, shares, overwrites and collects, and goes on after errors.
func busyDay(t *testing.T, s *Store, m model) {
	for step := range 12 {
		switch step {
		case 3, 9:
			_, _ = dump(t, s) // it may fail, but not give wrong bytes
		case 5:
			_ = s.Collect(context.Background(), nil)
		case 7:
			_ = s.Protect()
		default:
			_ = m.set(s, keyName(step), step%7-1)
		}
	}
}

func TestEveryReadMayFail(t *testing.T) {
	long(t)
	original, before := mustOpen(t, t.TempDir(), Options{}), model{}
	for i := range 20 {
		must(t, before.set(original, keyName(i), i))
		if must(t, original.Protect()); i == 10 {
			must(t, original.Collect(context.Background(), nil))
		}
	}
	crashed := crashCopy(t, original)
	must(t, errors.Join(original.Close(), os.RemoveAll(crashed+"/index")))
	// The head is not synced, so nothing need vouch for the newest entries.
	must(t, os.Remove(crashed+"/journal/head"))
	for name, fault := range map[string]struct {
		errno syscall.Errno
		reads int64
	}{"one EIO": {syscall.EIO, 1}, "a bad moment": {syscall.EIO, 4}, "no descriptors": {syscall.EMFILE, 1}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for nth, reached := int64(1), true; reached; nth += fault.reads {
				var reads atomic.Int64
				dir, m := copyStore(t, crashed), maps.Clone(before)
				s, err := open(dir, Options{fault: func(op disk.Op, _ string) error {
					if op == disk.OpRead {
						if n := reads.Add(1); n >= nth && n < nth+fault.reads {
							return fault.errno
						}
					}
					return nil
				}})
				confirmed := true
				if err == nil {
					busyDay(t, s, m)
					confirmed = s.Close() == nil
				}
				s = mustOpen(t, dir, Options{})
				found, err := dump(t, s)
				must(t, err)
				for key, seed := range before {
					if key >= keyName(12) && found[key] != seed || confirmed && !maps.Equal(found, m) {
						t.Fatalf("read %d: the store holds %v, not %v", nth, found, m)
					}
				}
				closeClean(t, s)
				if reached = reads.Load() >= nth; !reached && nth < 100 {
					t.Fatalf("the workload has only %d reads", nth)
				}
			}
		})
	}
}

func TestSyncSucceedsOnceThereIsRoom(t *testing.T) {
	var full atomic.Bool
	dir, m := t.TempDir(), model{}
	s := mustOpen(t, dir, Options{fault: func(op disk.Op, _ string) error {
		if full.Load() && op == disk.OpWrite {
			return syscall.ENOSPC
		}
		return nil
	}})
	must(t, m.set(s, "a", 1))
	must(t, m.set(s, "b", 2))
	full.Store(true)
	must(t, m.set(s, "a", -1))
	if err := m.set(s, "c", 3); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a write to a full disk: %v", err)
	}
	if err := s.Sync(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a sync on a full disk: %v", err)
	}
	full.Store(false)
	must(t, m.set(s, "d", 4))
	must(t, s.Sync())
	crashed := mustOpen(t, crashCopy(t, s), Options{})
	m.expectIn(t, crashed)
	closeClean(t, crashed)
	closeClean(t, s)
}

func TestSegmentsGoOnceTheirRemovalIsDurable(t *testing.T) {
	var full atomic.Bool
	s := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, _ string) error {
		if full.Load() && op == disk.OpWrite {
			return syscall.ENOSPC
		}
		return nil
	}})
	must(t, errors.Join(set(s, "a", 1), s.Sync(), set(s, "a", -1)))
	full.Store(true)
	if err := s.Collect(context.Background(), nil); !errors.Is(err, syscall.ENOSPC) || s.segmentDir().Usage() == 0 {
		t.Fatalf("a segment went before the journal could say so: %v", err)
	}
	full.Store(false)
	if err := s.Collect(context.Background(), nil); err != nil || s.segmentDir().Usage() != 0 {
		t.Errorf("the segment stays: %v", err)
	}
	closeClean(t, s)
}

func TestSlowDiskHoldsWritersBack(t *testing.T) {
	var stalled atomic.Bool
	var written atomic.Int64
	resume, done := make(chan struct{}), make(chan error)
	s := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, _ string) error {
		if op == disk.OpSync && stalled.Load() {
			<-resume
		}
		return nil
	}})
	stalled.Store(true)
	const total, size = 1000, 100 << 10
	go func() {
		var err error
		for n := 0; n < total && err == nil; n++ {
			err = s.Update(func(tx *Tx) error {
				tx.Put("key", make([]byte, size))
				return nil
			})
			written.Add(size)
		}
		done <- err
	}()
	for last := int64(-1); last != written.Load() || last == 0; time.Sleep(50 * time.Millisecond) {
		last = written.Load()
	}
	// One batch may be on its way to the disk, and one more waiting.
	if ahead := written.Load(); ahead > 2*(pendingLimit+2*size) {
		t.Errorf("the writer is %d bytes ahead of the disk", ahead)
	}
	close(resume)
	must(t, errors.Join(<-done, s.Close()))
}
