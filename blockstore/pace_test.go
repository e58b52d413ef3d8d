package blockstore

import "testing"

func TestAWriterWaitsForOneStepOfCompactionAtMost(t *testing.T) {
	s, m := mustOpen(t, t.TempDir(), Options{}), model{}
	s.stop()
	s.workers.Wait()
	const segments, blocksEach = 4, 1100
	for range segments {
		fill(t, s, m, len(m), len(m)+blocksEach)
		s.sealSegment()
	}
	for i := 0; i < segments*blocksEach; i += 2 {
		must(t, m.set(s, keyName(i), -1))
	}
	s.collector.wasteful.Store(true)
	before := s.totalUsage().garbage()
	if s.collector.pace(3); s.collector.steps.Load() != 0 {
		t.Error("three bytes wait for compaction")
	}
	s.collector.pace(100 * bytesPerStep)
	if steps, left := s.collector.steps.Load(), s.totalUsage().garbage(); steps != 1 || left >= before || left < before/3 {
		t.Errorf("a large write waits for %d steps, which leave %d of %d bytes of garbage", steps, left, before)
	}
	m.expectIn(t, s)
	closeClean(t, s)
}
