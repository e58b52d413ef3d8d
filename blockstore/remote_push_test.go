package blockstore

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

func always() bool { return true }

func once() func() bool {
	var done atomic.Bool
	return func() bool { return !done.Swap(true) }
}

func TestAPushSendsOnlyWhatIsNew(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.fill(300)
		if status := r.store.RemoteStatus(); status.BehindSince.Unix() <= 0 || status.BehindBytes == 0 {
			r.Errorf("before the first push: %+v", status)
		}
		r.push()
		r.reopen()
		if again := r.push(); again.UploadedBytes > 0 || r.store.isBehind() {
			r.Errorf("with no change: %+v", again)
		}
		r.fill(200)
		behind := r.store.RemoteStatus().BehindBytes
		if pushed := r.push(); pushed.UploadedBytes < behind || pushed.UploadedBytes > behind*11/10 || pushed.Requests > 10 {
			r.Errorf("for %d bytes: %+v", behind, pushed)
		}
		r.expectRemote(r.model)
	})
}

func TestThereIsOneWriter(t *testing.T) {
	for name, quirk := range map[string]buckettest.Quirk{
		"conditions work":        func(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(w, r) },
		"conditions are ignored": buckettest.IgnoreConditions,
		"conditions are refused": buckettest.RefuseConditions,
	} {
		t.Run(name, func(t *testing.T) {
			r := inS3(t)
			r.server.Behave(quirk)
			r.fill(10)
			r.push()
			clone, cloned := r.clone(true), r.snapshot()
			must(t, cloned.set(clone, "the clone's", 1000))
			r.expectError(r.tryPush(clone), ErrNotWriter)

			// The clone takes over while the first writer's push is under way.
			first := once()
			r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
				if req.Method == http.MethodPut && first() {
					if _, err := clone.Push(t.Context(), PushOptions{TakeOver: true}); err != nil {
						t.Error(err)
					}
				}
				quirk(w, req, next)
			})
			r.fill(10)
			r.expectError(r.tryPush(r.store), ErrNotWriter)
			r.expectError(r.tryPush(r.store), ErrNotWriter)
			r.expectRemote(cloned)

			_, err := r.store.Push(t.Context(), PushOptions{TakeOver: true})
			must(t, err)
			r.expectRemote(r.model)
		})
	}
}

func TestACopyOfTheStoreDoesNotPushOverIt(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.fill(10)
		r.push()
		twin := r.open(crashCopy(r, r.store))
		r.fill(10)
		r.push()
		must(r, set(twin, "the twin's", 1000))
		r.expectError(r.tryPush(twin), ErrNotWriter)
		r.expectRemote(r.model)
	})
}

func TestARemoteThatHasGoneBackIsNotPushedOver(t *testing.T) {
	r := inS3(t)
	for range 2 {
		r.fill(5)
		r.push()
	}
	r.lose(r.objects("manifests/")[1])
	r.expectError(r.tryPush(r.store), ErrNotWriter)
	if r.reopen(); r.store.RemoteStatus().LastError == "" {
		t.Error("the failure is forgotten")
	}
}

func TestATakeOverDoesNotTradeWholeDataForHoles(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	stale := r.clone(true)
	r.empty(r.store)
	clear(r.model)
	r.fill(20)
	r.push()
	r.configure(stale, func(s *Settings) { s.RemoteGrace = 1 })
	_, err := stale.Push(t.Context(), PushOptions{TakeOver: true})
	r.expectRemote(r.model)
	r.expectError(err, ErrDamaged)
	r.push()
}

func TestCutOffObjectsAndLostReplies(t *testing.T) {
	for _, part := range []string{replica.MarkerName, "segments/", ".checkpoint", ".logs", "manifests/"} {
		for name, quirk := range map[string]buckettest.Quirk{"cut off": buckettest.KeepHalf, "unanswered": buckettest.LoseReply} {
			t.Run(part+" "+name, func(t *testing.T) {
				r := inS3(t)
				r.store.link.patience = defaultPatience
				r.onPut(part, once(), quirk)
				r.fill(10)
				r.push()
				r.expectRemote(r.model)
			})
		}
	}
}

func TestAFailedPushLeavesTheEarlierStateAndGoesOn(t *testing.T) {
	for _, part := range []string{"segments/", ".logs"} {
		r := inS3(t)
		r.fill(10)
		r.push()
		earlier := r.snapshot()
		r.fill(500)
		r.onPut(part, always, buckettest.KeepHalf)
		r.expectError(r.tryPush(r.store), ErrUnreachable)
		r.server.Behave(nil)
		r.expectRemote(earlier)
		r.reopen()
		if pushed := r.push(); part == ".logs" && pushed.UploadedBytes > 1<<20 {
			t.Errorf("the segment was sent again: %+v", pushed)
		}
		r.expectRemote(r.model)
	}
}

// So it looks when a disk is unmounted from under a directory.
func TestARemoteThatIsEmptiedDuringAPushIsNotConfirmed(t *testing.T) {
	r := inS3(t)
	r.fill(10)
	r.push()
	r.fill(10)
	r.onPut("manifests/", once(), func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		r.lose(r.objects("")...)
		next.ServeHTTP(w, req)
	})
	for range 2 {
		if r.tryPush(r.store) == nil {
			t.Fatal("the push succeeded")
		}
	}
}

func TestAStoreInNeedOfRepairDoesNotPush(t *testing.T) {
	r := inDirectory(t)
	r.fill(10)
	r.store.repairing.Store(true)
	r.expectError(r.tryPush(r.store), ErrNeedsRepair)
	r.store.repairing.Store(false)
}

func TestPushesRaceWithCompactionAndSweeps(t *testing.T) {
	long(t)
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.RemoteGrace, s.KeepLocal = 1, 200<<10 })
	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	workers.Go(func() {
		for seed := 0; ctx.Err() == nil; seed++ {
			err := r.model.set(r.store, keyName(seed*7%100), seed%300)
			if seed%40 == 0 {
				err = errors.Join(err, r.store.Reclaim())
			}
			if err != nil {
				t.Error(err)
			}
		}
	})
	for range 12 {
		r.push()
		closeClean(t, r.read(t.TempDir()))
	}
	stop()
	workers.Wait()
	r.model.expectIn(t, r.store)
	r.push()
	r.expectRemote(r.model)
}

func TestUnusedObjectsGoAfterTheGrace(t *testing.T) {
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.RemoteGrace = 30 * time.Minute })
	r.fill(20)
	r.push()
	reader, earlier := r.read(t.TempDir()), r.snapshot()
	for key := range earlier {
		must(t, r.model.set(r.store, key, -1))
	}
	r.push()
	r.server.Advance(29 * time.Minute)
	r.push()
	earlier.expectIn(t, reader)

	r.server.Advance(2 * time.Minute)
	r.server.Behave(buckettest.RefuseDeletes)
	if pushed := r.push(); pushed.Warning == nil || len(r.segmentObjects()) != 1 {
		t.Errorf("under a lock: %+v", pushed)
	}
	r.server.Behave(nil)
	if pushed := r.push(); pushed.Warning != nil || len(r.segmentObjects()) > 0 {
		t.Errorf("%+v leaves %v", pushed, r.segmentObjects())
	}
	r.expectRemote(r.model)
}

func TestASweepLeavesWhatIsNotItsOwn(t *testing.T) {
	r := inDirectory(t)
	r.fill(5)
	r.push()
	inner := newSite(t, r.address+"/journal/2026", nil)
	inner.fill(5)
	inner.push()
	notes := r.address + "/segments/notes.txt"
	must(t, os.WriteFile(notes, []byte("mine"), 0o600))
	cutOff := filepath.Join(r.address, r.segmentObjects()[0].Name+".ABCDEFGH.tmp")
	must(t, os.WriteFile(cutOff, []byte("x"), 0o600))
	r.empty(r.store)
	inner.expectRemote(inner.model)
	if left := r.segmentObjects(); len(left) != 1 || left[0].Name != "segments/notes.txt" {
		t.Errorf("%v are left", left)
	}
}

func TestSmallPushesLeaveFewObjects(t *testing.T) {
	long(t)
	for name, keepLocal := range map[string]int64{"all is local": 0, "nothing is": 1} {
		t.Run(name, func(t *testing.T) {
			r := inS3(t)
			r.configure(r.store, func(s *Settings) { s.RemoteGrace, s.KeepLocal = 1, keepLocal })
			for range 50 {
				r.fill(1)
				r.push()
				must(t, r.store.maintain(t.Context()))
			}
			r.push()
			if segments, rest := len(r.segmentObjects()), len(r.objects("")); segments > 33 || rest-segments > 30 {
				t.Errorf("there are %d objects, %d of them segments", rest, segments)
			}
			r.expectRemote(r.model)
		})
	}
}

func TestRepairSendsAgainWhatTheRemoteHasLost(t *testing.T) {
	for _, prefix := range []string{"segments/", "journal/", "manifests/"} {
		for _, spoil := range []bool{false, true} {
			r := inS3(t)
			r.fill(20)
			r.push()
			if objects := r.objects(prefix); spoil {
				r.spoil(objects[0])
			} else {
				r.lose(objects[0])
			}
			found, err := r.store.CheckReplica(t.Context(), true)
			if err != nil || len(found) != 1 || !found[0].Repaired {
				t.Fatalf("%s, spoilt %v: %v, %v", prefix, spoil, found, err)
			}
			r.expectRemote(r.model)
		}
	}
}

func TestADamagedSegmentDoesNotReplaceTheRemotesCopy(t *testing.T) {
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.NoParity = true })
	r.fill(20)
	r.push()
	r.configure(r.store, func(s *Settings) { s.Remote = "" })
	flipBit(t, onlyFile(t, r.store.path, "segments/*.seg"), middle)
	_, err := r.store.Push(t.Context(), PushOptions{Remote: r.address, resend: true})
	must(t, err)
	r.expectRemote(r.model)
}

func TestTheStorePushesByItselfAndThenRests(t *testing.T) {
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.PushEvery = 20 * time.Millisecond })
	must(t, r.store.Close())
	opts := remoteOptions()
	opts.AutoPush = true
	r.store = r.closing(mustOpen(t, r.store.path, opts))
	r.fill(10)
	r.await("it has pushed", func() bool { return !r.store.isBehind() })
	r.expectRemote(r.model)
	must(t, r.store.Protect())
	if at, due := r.store.pusher.due(); due {
		t.Errorf("another push is due at %v", at)
	}
	if password == "" {
		return
	}
	// The old password may be forgotten by the time that the remote is needed.
	keys, err := openKeys(r.store.path, opts)
	must(t, err)
	_, err = keys.Change("new")
	must(t, errors.Join(err, keys.Close()))
	if !r.store.isBehind() {
		t.Fatal("the remote is said to lack nothing")
	}
	r.await("it has pushed the keys", func() bool { return !r.store.isBehind() })
	opts.Password = "new"
	must(t, Clone(t.Context(), r.address, t.TempDir(), CloneOptions{Options: opts}))
}

func TestUploadLimitHoldsAPushBack(t *testing.T) {
	r := inS3(t)
	r.fill(50)
	r.configure(r.store, func(s *Settings) { s.UploadLimit = 1 })
	// The limiter knows at once that it cannot be done in time.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if _, err := r.store.Push(ctx, PushOptions{}); err == nil || len(r.segmentObjects()) > 0 {
		t.Fatalf("the limit had no effect: %v", err)
	}
	r.configure(r.store, func(s *Settings) { s.UploadLimit = 0 })
	r.push()
	r.expectRemote(r.model)
}

func TestOnlyAPlainRemoteShowsItsContentAndNoneTheCredentials(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	must(t, r.store.Collect(t.Context(), nil))
	r.fill(20)
	r.push()
	var all []byte
	for _, object := range r.objects("") {
		all = append(all, r.content(object)...)
	}
	for _, telling := range [][]byte{[]byte("key0000"), content(1)[:8], content(30)[:8], []byte("endpoint"), []byte("watermark")} {
		if bytes.Contains(all, telling) != (password == "") {
			t.Errorf("%q shows: %v", telling, password != "")
		}
	}
	r.server.Behave(buckettest.Down)
	err := r.tryPush(r.store)
	r.expectError(err, ErrUnreachable)
	all = append(all, err.Error()...)
	kept := crashCopy(t, r.store)
	for _, name := range storeFiles(t, kept) {
		if filepath.Dir(name) != "index" { // the journal has all of it
			file, err := os.ReadFile(filepath.Join(kept, name))
			must(t, err)
			all = append(all, file...)
		}
	}
	if bytes.Contains(all, []byte(buckettest.Secret)) {
		t.Error("the secret shows")
	}
}
