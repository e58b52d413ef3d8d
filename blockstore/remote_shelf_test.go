package blockstore

import (
	"os"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
)

func TestDataLeavesTheDiskAndComesBack(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.fill(100)
		must(r, r.keepNothing(r.store))
		if len(r.localSegments(r.store)) == 0 {
			r.Fatal("data has left that the remote lacks")
		}
		r.push()
		if left := r.localSegments(r.store); len(left) > 0 {
			r.Fatalf("%v are still on the disk", left)
		}
		r.reopen()
		r.model.expectIn(r, r.store)
		for _, other := range []string{"", r.TempDir()} {
			if r.store.Configure(func(s *Settings) error { s.Remote = other; return nil }) == nil {
				r.Fatalf("the only copy was given up for %q", other)
			}
		}
		r.configure(r.store, func(s *Settings) { s.KeepLocal = 0 })
		must(r, r.store.Fetch(r.Context(), nil))
		r.configure(r.store, func(s *Settings) { s.Remote = "" })
		r.model.expectIn(r, r.store)
		closeClean(r, r.store)
	})
}

func TestARemoteThatHasMovedCanBeFollowed(t *testing.T) {
	r := inDirectory(t)
	r.fill(20)
	r.push()
	must(t, r.keepNothing(r.store))
	must(t, os.Rename(r.address, r.address+".moved"))
	r.address += ".moved"
	r.configure(r.store, func(s *Settings) { s.Remote = r.address })
	r.model.expectIn(t, r.store)
	r.fill(5)
	r.push()
	r.expectRemote(r.model)
}

// In each case the store remembers a push that no longer says what the remote has.
func TestTheOnlyCopyIsNotDropped(t *testing.T) {
	for name, mishap := range map[string]func(*site){
		"the remote was emptied":    func(r *site) { r.lose(r.objects("")...) },
		"the remote lost an object": func(r *site) { r.lose(r.segmentObjects()...) },
		"a clone took over":         func(r *site) { r.empty(r.clone(false)) },
		"the store was put back": func(r *site) {
			old := crashCopy(r, r.store)
			r.empty(r.store)
			r.store = r.open(old)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := inS3(t)
			r.fill(20)
			r.push()
			mishap(r)
			if r.keepNothing(r.store) == nil {
				t.Error("nothing was said of it")
			}
			r.model.expectIn(t, r.store)
		})
	}
}

func TestOnlyTheWriterDrops(t *testing.T) {
	r := inDirectory(t)
	r.fill(20)
	r.push()
	clone := r.clone(false)
	r.configure(clone, func(s *Settings) { s.Remote = r.address })
	err := r.keepNothing(clone)
	r.empty(r.store)
	r.model.expectIn(t, clone)
	r.expectError(err, ErrNotWriter)
}

func TestWhatTheRemoteProvesToLackIsSentAgain(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	r.lose(r.segmentObjects()...)
	r.expectError(r.keepNothing(r.store), ErrDamaged)
	r.push()
	if left := r.localSegments(r.store); len(left) > 0 {
		t.Errorf("%v are still on the disk", left)
	}
	r.expectRemote(r.model)
}

func TestAKnownBlockDownloadsNothing(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	must(t, r.keepNothing(r.store))
	before := r.store.RemoteStatus()
	must(t, r.model.set(r.store, "again", 7))
	// The remote is asked for its newest push, and for the segment's last byte.
	if after := r.store.RemoteStatus(); after.Requests > before.Requests+2 || after.DownloadedBytes > before.DownloadedBytes+1 || len(r.localSegments(r.store)) > 0 {
		t.Errorf("from %+v to %+v, with the segments %v", before, after, r.localSegments(r.store))
	}
	r.model.expectIn(t, r.store)
}

func TestNewDataDoesNotLeanOnAnotherWritersRemote(t *testing.T) {
	for name, other := range map[string]func(*site) *Store{
		"a lazy clone": func(r *site) *Store {
			defer r.empty(r.store)
			return r.clone(true)
		},
		"a writer that was turned away": func(r *site) *Store {
			must(r, r.keepNothing(r.store))
			r.empty(r.clone(true))
			r.expectError(r.tryPush(r.store), ErrNotWriter)
			r.reopen()
			return r.store
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := inDirectory(t)
			r.fill(20)
			r.push()
			s := other(r)
			for key, seed := range r.model {
				must(t, set(s, key, seed))
			}
			r.model.expectIn(t, s)
		})
	}
}

func TestWritingAgainHealsWhatRepairFoundSpoilt(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	must(t, r.keepNothing(r.store))
	r.spoil(r.segmentObjects()[0])
	if _, damaged := check(t, r.store, true); len(damaged) != 1 {
		t.Fatalf("the damaged blocks are %v", damaged)
	}
	_, err := r.store.CheckReplica(t.Context(), true)
	must(t, err)
	r.reopen()
	for key, seed := range r.model {
		must(t, set(r.store, key, seed))
	}
	r.model.expectIn(t, r.store)
	r.push()
	r.expectRemote(r.model)
}

func TestHealingDoesNotBringBackAPartOfADroppedSegment(t *testing.T) {
	r := inDirectory(t)
	r.fill(40)
	r.push()
	must(t, r.store.Protect())
	flipBit(t, onlyFile(t, r.store.path, "segments/*.seg"), middle)
	info, err := r.store.segmentInfo(r.localSegments(r.store)[0])
	must(t, err)
	in, err := r.store.inspect(t.Context(), info, nil)
	must(t, err)
	must(t, r.keepNothing(r.store))
	must(t, r.store.mender.keep(in))
	if r.store.Configure(func(s *Settings) error { s.Remote = ""; return nil }) == nil {
		t.Error("the only copy was given up")
	}
	r.model.expectIn(t, r.store)
}

func TestWritersWaitForARemoteThatIsDown(t *testing.T) {
	for name, pushed := range map[string]bool{"before the push": false, "after it": true} {
		t.Run(name, func(t *testing.T) {
			r := inS3(t)
			if r.fill(20); pushed {
				r.push()
			}
			r.server.Behave(buckettest.Down)
			r.configure(r.store, func(s *Settings) { s.KeepLocal = 1 << 30 })
			enough := func() bool { return len(r.localSegments(r.store)) == 0 }
			before := r.store.RemoteStatus().Requests
			tried := func() bool { return r.store.RemoteStatus().Requests > before+3 }
			if must(t, r.store.AwaitRoom(enough, tried)); enough() || !tried() {
				t.Fatal("it did not wait")
			}
			r.server.Behave(nil)
			if must(t, r.store.AwaitRoom(enough, func() bool { return false })); !enough() {
				t.Error("no room was made")
			}
			r.model.expectIn(t, r.store)
		})
	}
}

func TestSegmentsOfFormatOneLeaveTheDisk(t *testing.T) {
	dirs, m := format1Stores(t)
	r := &site{T: t, address: t.TempDir(), model: m}
	r.store = r.open(dirs[1])
	r.configure(r.store, func(s *Settings) { s.Remote = r.address })
	r.push()
	if must(t, r.keepNothing(r.store)); len(r.localSegments(r.store)) > 0 {
		t.Fatalf("%v are still on the disk", r.localSegments(r.store))
	}
	r.model.expectIn(t, r.store)
	r.expectRemote(r.model)
	r.model.expectIn(t, r.clone(false))
}

func TestNoRoomIsKeptForTheParityOfDataThatHasLeft(t *testing.T) {
	r := inDirectory(t)
	for _, protectFirst := range []bool{true, false} {
		if r.fill(20); protectFirst {
			must(t, r.store.Protect())
		}
		r.push()
		must(t, r.keepNothing(r.store))
		if owed := r.store.space.parityOwed.Load(); owed != 0 || len(r.localSegments(r.store)) > 0 {
			t.Errorf("%d bytes are kept for the parity of %v", owed, r.localSegments(r.store))
		}
	}
}
