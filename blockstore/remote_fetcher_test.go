package blockstore

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
	"github.com/rdcfs/rdcfs/codec"
)

func readKey(s *Store, n int) error {
	return s.View(func(v *View) error {
		id, err := blockUnder(v, keyName(n))
		block := make([]byte, codec.BlockSize)
		size, readErr := v.ReadBlock(block, Ref{ID: id})
		if err := errors.Join(err, readErr); err != nil || bytes.Equal(block[:size], content(n)) {
			return err
		}
		return errors.New("wrong bytes")
	})
}

func TestAColdReadIsOneSmallRequest(t *testing.T) {
	r := inS3(t)
	r.fill(400)
	r.push()
	s := r.read(t.TempDir())
	for _, n := range []int{333, 17, 200, 90} {
		before := s.RemoteStatus()
		must(t, readKey(s, n))
		if after := s.RemoteStatus(); after.Requests != before.Requests+1 || after.DownloadedBytes > before.DownloadedBytes+64<<10 {
			t.Errorf("from %+v to %+v", before, after)
		}
	}
}

func TestALostSegmentIsHealed(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.fill(200)
		r.push()
		must(r, r.store.Close())
		must(r, os.RemoveAll(r.store.path+"/segments"))
		r.store = r.open(r.store.path)
		r.model.expectIn(r, r.store)
		r.lose(r.objects("")...)
		r.reopen()
		r.model.expectIn(r, r.store)
	})
}

func TestAnUnreachableRemoteCostsOnlyWhatIsNotLocal(t *testing.T) {
	for name, cutOff := range map[string]func(*testing.T) (r *site, cut, mend func()){
		"a server that is down": func(t *testing.T) (*site, func(), func()) {
			r := inS3(t)
			return r, func() { r.server.Behave(buckettest.Down) }, func() { r.server.Behave(nil) }
		},
		"a disk that is not mounted": func(t *testing.T) (*site, func(), func()) {
			r := inDirectory(t)
			return r, func() { must(t, errors.Join(os.Rename(r.address, r.address+".away"), os.Mkdir(r.address, 0o700))) },
				func() { must(t, errors.Join(os.Remove(r.address), os.Rename(r.address+".away", r.address))) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, cut, mend := cutOff(t)
			r.fill(20)
			r.push()
			must(t, r.keepNothing(r.store))
			cut()
			r.fill(5)
			must(t, readKey(r.store, 22))
			if err := readKey(r.store, 3); err == nil || errors.Is(err, ErrDamaged) {
				t.Errorf("a read of what is away: %v", err)
			}
			must(t, r.store.Collect(t.Context(), nil))
			if r.tryPush(r.store) == nil {
				t.Error("a push succeeded")
			}
			mend()
			r.model.expectIn(t, r.store)
			r.push()
			closeClean(t, r.store)
		})
	}
}

func TestACacheFollowsItsRemote(t *testing.T) {
	r, cache := inS3(t), t.TempDir()
	r.fill(100)
	r.push()
	rival, rivals := r.clone(false), r.snapshot()
	expect := func(m model) {
		t.Helper()
		s := r.read(cache)
		m.expectIn(t, s)
		second := r.read(cache) // while the first has the cache
		m.expectIn(t, second)
		closeClean(t, second)
		closeClean(t, s)
	}
	for range 2 {
		r.fill(100)
		r.push()
		expect(r.model)
	}
	// The rival has other blocks under the same numbers.
	for n := 101; n <= 300; n++ {
		must(t, rivals.set(rival, keyName(n), 1000+n))
	}
	_, err := rival.Push(t.Context(), PushOptions{Remote: r.address, TakeOver: true})
	must(t, err)
	expect(rivals)
	dir := onlyFile(t, cache, "*")
	for _, name := range storeFiles(t, dir) {
		must(t, os.Truncate(dir+"/"+name, 10))
	}
	expect(rivals)
}

// Two copies of a store may have different ones under one number, and of one size.
func TestACacheKeepsNoSegmentOfFormatOneOverATakeOver(t *testing.T) {
	dirs, m := format1Stores(t)
	r, cache := &site{T: t, address: t.TempDir(), model: m}, t.TempDir()
	r.store = r.open(dirs[0])
	r.configure(r.store, func(s *Settings) { s.Remote = r.address })
	r.push()
	s := r.read(cache)
	id := r.localSegments(r.store)[0]
	image, err := os.ReadFile(r.store.segmentDir().Join(id.String()))
	must(t, errors.Join(err, s.writeSegment(id, image), s.Close()))
	for _, want := range []int{1, 0} {
		s = r.read(cache)
		if cached := r.localSegments(s); len(cached) != want {
			t.Errorf("the cache has %v, want %d", cached, want)
		}
		must(t, s.Close())
		_, err = r.clone(true).Push(t.Context(), PushOptions{TakeOver: true})
		must(t, err)
	}
}
