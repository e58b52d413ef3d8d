package blockstore

import (
	"errors"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

func TestARunOfSmallSyncsFlushesOnceEachAndSurvivesAPowerCut(t *testing.T) {
	var flushes, durable atomic.Int64 // durable is how much of the segment is
	s, m := mustOpen(t, t.TempDir(), Options{fault: func(op disk.Op, path string) error {
		if info, err := os.Stat(path); op == disk.OpSync && strings.HasSuffix(path, ".seg") && err == nil {
			durable.Store(info.Size())
		}
		if op == disk.OpSync {
			flushes.Add(1)
		}
		return nil
	}}), model{}
	s.stop()
	s.workers.Wait()
	const syncs = 60
	for i := range syncs {
		must(t, m.set(s, keyName(i), i))
		s.syncMu.Lock()
		must(t, s.syncWith(nil, true))
		s.syncMu.Unlock()
		if i == syncs/2 {
			must(t, s.flushIndex(0))
		}
	}
	if flushes.Load() > syncs+25 {
		t.Errorf("%d syncs flush the disk %d times", syncs, flushes.Load())
	}
	for _, withoutIndex := range []bool{false, true} {
		dir := crashCopy(t, s)
		must(t, os.Truncate(onlyFile(t, dir, "segments/*.seg"), durable.Load()))
		for _, opts := range []Options{{ReadOnly: true}, {}, {ReadOnly: true}} {
			if withoutIndex {
				must(t, os.RemoveAll(dir+"/index"))
			}
			cut := mustOpen(t, dir, opts)
			m.expectIn(t, cut)
			if healed := cut.Stats().HealedPages; healed > 0 {
				t.Errorf("%d pages count as damage", healed)
			}
			closeClean(t, cut)
		}
	}
	expectAwaySegmentIsWaitedFor(t, crashCopy(t, s), durable.Load(), m)
	dir, live := pathOf(t, s), s.Stats().LiveBytes
	must(t, s.Close())
	if journal := int64(len(contentsOf(t, dir, "journal/*"))); journal > live/10 {
		t.Errorf("the journal keeps %d bytes for %d of blocks", journal, live)
	}
}

func TestAMissingSegmentCountsAsSentOnlyIfItWas(t *testing.T) {
	r := inDirectory(t)
	r.fill(10)
	must(t, r.keepNothing(r.store))
	r.push()
	for range 5 {
		r.fill(1)
		r.store.syncMu.Lock()
		must(t, r.store.syncWith(nil, true))
		r.store.syncMu.Unlock()
	}
	dir := crashCopy(t, r.store)
	must(t, os.Remove(onlyFile(t, dir, "segments/*.seg")))
	if _, err := open(dir, remoteOptions()); !errors.Is(err, ErrNeedsRepair) {
		t.Fatalf("opening without the segment gives %v", err)
	}
	r.push()
	r.model.expectIn(t, r.open(crashCopy(t, r.store)))
}

func expectAwaySegmentIsWaitedFor(t *testing.T, dir string, durable int64, m model) {
	path := onlyFile(t, dir, "segments/*.seg")
	must(t, os.Truncate(path, durable))
	must(t, os.Rename(path, dir+".away"))
	if _, err := open(dir, Options{}); !errors.Is(err, ErrNeedsRepair) {
		t.Fatalf("opening without the segment gives %v", err)
	}
	must(t, os.Rename(dir+".away", path))
	s := mustOpen(t, dir, Options{})
	m.expectIn(t, s)
	closeClean(t, s)
}
