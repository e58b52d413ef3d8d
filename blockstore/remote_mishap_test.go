package blockstore

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

// behave gives the server a quirk for the requests of a method with a part in their name.
func (r *site) behave(method, part string, quirk buckettest.Quirk) {
	r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		if req.Method == method && strings.Contains(req.URL.Path, part) {
			quirk(w, req, next)
		} else {
			next.ServeHTTP(w, req)
		}
	})
}

func refuse(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	buckettest.Refuse(w, http.StatusForbidden, "AccessDenied")
}

// deleteAll deletes the keys, and drops their segments.
func (r *site) deleteAll() {
	for key := range r.snapshot() {
		must(r, r.model.set(r.store, key, -1))
	}
	must(r, r.store.Collect(r.Context(), nil))
}

func TestAManifestThatStaysKeepsWhatItNames(t *testing.T) {
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.RemoteGrace = 1 })
	r.fill(20)
	r.push()
	earlier := r.snapshot()
	r.deleteAll()
	r.behave(http.MethodDelete, "manifests/", refuse)
	if r.push().Warning == nil {
		t.Error("nothing was said of it")
	}
	r.server.Behave(nil)
	r.lose(r.objects("manifests/")[1])
	r.expectRemote(earlier)
}

func TestATakeOverWaitsForTheEarlierWritersDeletes(t *testing.T) {
	r := inS3(t)
	r.configure(r.store, func(s *Settings) { s.RemoteGrace = 1 })
	r.fill(20)
	r.push()
	clone, cloned := r.clone(false), r.snapshot()
	r.deleteAll()

	// The delete is on its way until the clone has ended its push, or looks a second time whether it must wait.
	var looks atomic.Int64
	var taking sync.WaitGroup
	ended := make(chan struct{})
	release := sync.OnceFunc(func() { close(ended) })
	r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		if strings.HasSuffix(req.URL.Query().Get("prefix"), "claims/") && looks.Add(1) == 2 {
			release()
		} else if req.Method == http.MethodDelete && strings.Contains(req.URL.Path, "segments/") {
			taking.Go(func() {
				defer release()
				if _, err := clone.Push(t.Context(), PushOptions{Remote: r.address, TakeOver: true}); err != nil {
					t.Error(err)
				}
			})
			<-ended
		}
		next.ServeHTTP(w, req)
	})
	r.push()
	<-ended
	taking.Wait()
	r.expectRemote(cloned)
}

func TestOneOfTwoCopiesLosesWithoutConditionalWrites(t *testing.T) {
	r := inS3(t)
	r.server.Behave(buckettest.IgnoreConditions)
	r.fill(5)
	r.push()
	stores, models := []*Store{r.store, r.open(crashCopy(t, r.store))}, []model{r.model, r.snapshot()}

	// Neither manifest arrives before both have come to it, or one has given up.
	var arrived atomic.Int64
	both := make(chan struct{})
	arrive := func() {
		if arrived.Add(1) == 2 {
			close(both)
		}
	}
	r.behave(http.MethodPut, "manifests/", func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		arrive()
		<-both
		buckettest.IgnoreConditions(w, req, next)
	})
	var pushes sync.WaitGroup
	errs := make([]error, 2)
	for i, s := range stores {
		must(t, models[i].set(s, fmt.Sprint("of copy ", i), 1000+i))
		pushes.Go(func() {
			defer arrive()
			errs[i] = r.tryPush(s)
		})
	}
	pushes.Wait()
	winner := 0
	if errs[0] != nil {
		winner = 1
	}
	must(t, errs[winner])
	r.expectError(errs[1-winner], ErrNotWriter)
	r.expectRemote(models[winner])
}

func TestAWritersOwnDeadClaimDoesNotKeepItOut(t *testing.T) {
	r := inS3(t)
	r.server.Behave(buckettest.IgnoreConditions)
	r.push()
	r.fill(5)
	r.behave(http.MethodPut, "manifests/", buckettest.Down)
	r.expectError(r.tryPush(r.store), ErrUnreachable)
	r.server.Behave(buckettest.IgnoreConditions)
	r.reopen()
	r.push()
	r.expectRemote(r.model)
}

func TestWhatAFailedPushHasSentGoes(t *testing.T) {
	for _, first := range []bool{true, false} {
		for _, full := range []bool{true, false} {
			t.Run(fmt.Sprintf("first %v, full %v", first, full), func(t *testing.T) {
				r := inS3(t)
				if !first {
					r.push()
				}
				r.fill(20)
				r.behave(http.MethodPut, "journal/", refuse)
				r.expectError(r.tryPush(r.store), bucket.ErrRefused)
				leftover := r.segmentObjects()[0]
				r.deleteAll()
				r.fill(3)
				var freed atomic.Bool
				r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
					if req.Method == http.MethodDelete && strings.HasSuffix(req.URL.Path, leftover.Name) {
						freed.Store(true)
					}
					if full && !freed.Load() && req.Method == http.MethodPut && !strings.HasSuffix(req.URL.Path, replica.MarkerName) {
						buckettest.Refuse(w, http.StatusInsufficientStorage, "StorageFull")
					} else {
						next.ServeHTTP(w, req)
					}
				})
				if pushed := r.push(); pushed.Warning != nil || !freed.Load() {
					t.Errorf("%+v leaves %v", pushed, r.segmentObjects())
				}
				r.expectRemote(r.model)
			})
		}
	}
}

func TestAPushWithoutASegmentCountsAsFailedAndIsTriedAgain(t *testing.T) {
	r := inDirectory(t)
	r.configure(r.store, func(s *Settings) { s.NoParity, s.PushEvery = true, time.Hour })
	r.fill(20)
	must(t, r.store.Close())
	opts := remoteOptions()
	opts.AutoPush = true
	r.store = r.closing(mustOpen(t, r.store.path, opts))
	file := onlyFile(t, r.store.path, "segments/*.seg")
	must(t, os.Rename(file, r.store.path+"/away"))
	pushed, err := r.store.Push(t.Context(), PushOptions{})
	must(t, errors.Join(err, os.Rename(r.store.path+"/away", file)))
	if status := r.store.RemoteStatus(); pushed.DamagedSegments != 1 || status.LastError == "" || status.BehindBytes == 0 || status.BehindSince.IsZero() {
		t.Errorf("%+v, %+v", pushed, status)
	}
	if at, due := r.store.pusher.due(); !due || time.Until(at) > time.Minute {
		t.Errorf("the next push is due at %v: %v", at, due)
	}
	r.push()
	if status := r.store.RemoteStatus(); status.LastError != "" || status.BehindBytes > 0 {
		t.Errorf("%+v", status)
	}
	r.expectRemote(r.model)
}

func TestAnAccessThatWorksIsKept(t *testing.T) {
	r := inS3(t)
	r.fill(20)
	r.push()
	must(t, r.keepNothing(r.store))
	admit := func(writer string) {
		r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
			signed := func(key string) bool { return strings.Contains(req.Header.Get("Authorization"), "="+key+"/") }
			if signed(writer) || signed("reader") && req.Method == http.MethodGet {
				next.ServeHTTP(w, req)
			} else {
				refuse(w, req, next)
			}
		})
	}
	admit(buckettest.KeyID)
	_, err := r.store.Push(t.Context(), PushOptions{Access: Access{KeyID: "wrong", Secret: "wrong"}})
	r.expectError(err, bucket.ErrRefused)
	for _, key := range []string{"wrong", "reader"} {
		r.store.UseAccess(Access{KeyID: key, Secret: key})
	}
	if failure := r.store.RemoteStatus().LastError; failure != "" {
		t.Errorf("the store's own pushes are said to fail: %s", failure)
	}
	r.model.expectIn(t, r.store)
	r.fill(5)
	r.push()

	// New credentials are handed over before the old ones are revoked.
	r.server.Behave(nil)
	r.store.UseAccess(Access{KeyID: "new", Secret: "new"})
	admit("new")
	r.fill(5)
	r.push()
	r.model.expectIn(t, r.store)
}

func TestAfterARepairThatFindsNothingACloneWorks(t *testing.T) {
	for name, mishap := range map[string]func(*site){
		"the next manifest is cut off": func(r *site) {
			newest := r.objects("manifests/")[1]
			must(r, r.client().Put(r.Context(), fmt.Sprintf("manifests/%016x", 3), r.content(newest)[:newest.Size/2]))
		},
		"the newest manifest is empty": func(r *site) { must(r, r.client().Put(r.Context(), r.objects("manifests/")[1].Name, nil)) },
		"all manifests are lost":       func(r *site) { r.lose(r.objects("manifests/")...) },
		"the marker is lost":           func(r *site) { r.lose(r.objects(replica.MarkerName)...) },
		"the marker is spoilt too": func(r *site) {
			r.spoil(r.objects(replica.MarkerName)[0])
			r.spoil(r.objects("manifests/")[1])
		},
		"a segment that the store has dropped is lost": func(r *site) {
			r.deleteAll()
			r.lose(r.segmentObjects()[0])
		},
		"the store has forgotten its pushes": func(r *site) {
			r.spoil(r.segmentObjects()[0])
			location, err := bucket.Parse(r.address)
			must(r, errors.Join(err, r.store.remotesDir().Remove(memoryName(location))))
			r.reopen()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := inDirectory(t)
			for range 2 {
				r.fill(10)
				r.push()
			}
			mishap(r)
			for _, want := range []int{1, 0} {
				found, err := r.store.CheckReplica(t.Context(), true)
				if err != nil || len(found) != want || want > 0 && !found[0].Repaired {
					t.Fatalf("%v, %v", found, err)
				}
			}
			if !IsRemote(r.address) {
				t.Error("it is no remote")
			}
			r.model.expectIn(t, r.clone(false))
		})
	}
}

// To open a FIFO that has no writer is to wait as on a hung mount.
func TestAReadThatFollowsAFailureDoesNotWaitLongForASilentRemote(t *testing.T) {
	long(t)
	t.Parallel()
	r := inDirectory(t)
	r.fill(5)
	r.push()
	must(t, r.keepNothing(r.store))
	object := filepath.Join(r.address, r.segmentObjects()[0].Name)
	must(t, os.Remove(object))
	must(t, syscall.Mkfifo(object, 0o600))
	r.store.link.record.noteOutcome(ErrUnreachable)
	if err := readKey(r.store, 1); !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), "silent for 2s") {
		t.Errorf("got %v", err)
	}
	writer, err := os.OpenFile(object, os.O_RDWR, 0)
	must(t, err)
	must(t, writer.Close())
}

func TestARemotesPathNeedNotBeUTF8(t *testing.T) {
	r := newSite(t, t.TempDir()+"/caf\xe9", nil)
	r.reopen()
	r.fill(5)
	r.push()
	r.expectRemote(r.model)
	r.configure(r.store, func(s *Settings) { s.Remote = filepath.Dir(r.address) + "/other" })
	if r.reopen(); filepath.Base(r.store.Settings().Remote) != "other" {
		t.Errorf("the remote is %q", r.store.Settings().Remote)
	}
}
