package blockstore

import (
	"os"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
)

func TestADamagedObjectIsNoticedBeforeTheGoodCopyGoes(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.configure(r.store, func(s *Settings) { s.KeepLocal = 1 << 30 })
		r.fill(20)
		r.push()
		r.spoil(r.segmentObjects()[0])
		r.expectError(r.keepNothing(r.store), errSentAgain)
		r.expectRemote(r.model)
		r.reopen()
		if r.push(); len(r.localSegments(r.store)) > 0 {
			r.Errorf("%v are still on the disk", r.localSegments(r.store))
		}
		r.model.expectIn(r, r.store)
	})
}

func TestWhatAServerHasJustCheckedIsNotReadBack(t *testing.T) {
	r := inS3(t)
	must(t, r.keepNothing(r.store))
	r.fill(100)
	r.push()
	if status := r.store.RemoteStatus(); status.DownloadedBytes > 16<<10 || len(r.localSegments(r.store)) > 0 {
		t.Errorf("%+v, with the segments %v", status, r.localSegments(r.store))
	}
}

func TestNewDataLeansOnlyOnWhatTheRemoteHasNow(t *testing.T) {
	for name, mishap := range map[string]func(*testing.T, func(*site) *site) *site{
		"the server is down": func(t *testing.T, evicted func(*site) *site) *site {
			r := evicted(inS3(t))
			r.server.Behave(buckettest.Down)
			return r
		},
		"the disk is away": func(t *testing.T, evicted func(*site) *site) *site {
			r := evicted(inDirectory(t))
			must(t, os.Rename(r.address, r.address+".away"))
			return r
		},
		"the object is lost": func(t *testing.T, evicted func(*site) *site) *site {
			r := evicted(inS3(t))
			r.lose(r.segmentObjects()...)
			return r
		},
		"a directory has it damaged": func(t *testing.T, evicted func(*site) *site) *site {
			r := evicted(inDirectory(t))
			r.spoil(r.segmentObjects()[0])
			return r
		},
		"the store was put back": func(t *testing.T, evicted func(*site) *site) *site {
			r := evicted(inDirectory(t))
			must(t, r.store.Sync())
			old := crashCopy(t, r.store)
			r.empty(r.store)
			r.store = r.open(old)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := mishap(t, func(r *site) *site {
				r.fill(20)
				r.push()
				must(t, r.keepNothing(r.store))
				return r
			})
			for key, seed := range r.snapshot() {
				must(t, r.model.set(r.store, key+" again", seed))
			}
			r.model.expectIn(t, r.store)
		})
	}
}
