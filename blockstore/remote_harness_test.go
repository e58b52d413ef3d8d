package blockstore

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// site is a remote, the store that writes to it, and what that store should hold.
type site struct {
	*testing.T
	address string
	server  *buckettest.Server // nil for a directory
	store   *Store
	model   model
	filled  int
}

func newSite(t *testing.T, address string, server *buckettest.Server) *site {
	r := &site{T: t, address: address, server: server, model: model{}}
	r.store = r.open(t.TempDir())
	r.configure(r.store, func(s *Settings) { s.Remote = address })
	return r
}

func inDirectory(t *testing.T) *site { return newSite(t, t.TempDir()+"/remote", nil) }

func inS3(t *testing.T) *site {
	server := buckettest.New(t)
	return newSite(t, server.Address, server)
}

func onEachBackEnd(t *testing.T, test func(*site)) {
	t.Run("directory", func(t *testing.T) { test(inDirectory(t)) })
	t.Run("s3", func(t *testing.T) { test(inS3(t)) })
}

func remoteOptions() Options {
	const brief = 200 * time.Millisecond
	return Options{
		Password: password, keyCost: cheapKeys, patience: patience{brief, brief, brief},
		Access: Access{KeyID: buckettest.KeyID, Secret: buckettest.Secret},
	}
}

func (r *site) closing(s *Store) *Store {
	r.Cleanup(func() {
		if s.life.Err() == nil {
			must(r, s.Close())
		}
	})
	return s
}

func (r *site) open(dir string) *Store { return r.closing(mustOpen(r, dir, remoteOptions())) }

func (r *site) reopen() {
	must(r, r.store.Close())
	r.store = r.open(r.store.path)
}

func (r *site) configure(s *Store, change func(*Settings)) {
	r.Helper()
	must(r, s.Configure(func(settings *Settings) error { change(settings); return nil }))
}

// keepNothing is 'config keep-local 0'.
func (r *site) keepNothing(s *Store) error {
	r.configure(s, func(s *Settings) { s.KeepLocal = 1 })
	return s.Fetch(r.Context(), nil)
}

// fill adds keys, each with a new block.
func (r *site) fill(n int) {
	for range n {
		r.filled++
		must(r, r.model.set(r.store, keyName(r.filled), r.filled))
	}
}

// empty deletes all keys, and has the remote delete their segments.
func (r *site) empty(s *Store) {
	r.Helper()
	for key := range r.model {
		must(r, set(s, key, -1))
	}
	r.configure(s, func(s *Settings) { s.Remote, s.RemoteGrace = r.address, 1 })
	_, err := s.Push(r.Context(), PushOptions{TakeOver: true})
	must(r, err)
}

func (r *site) tryPush(s *Store) error {
	_, err := s.Push(r.Context(), PushOptions{})
	return err
}

func (r *site) push() Pushed {
	r.Helper()
	pushed, err := r.store.Push(r.Context(), PushOptions{})
	if must(r, err); pushed.DamagedSegments > 0 {
		r.Fatalf("%d segments are damaged", pushed.DamagedSegments)
	}
	return pushed
}

func (r *site) clone(lazy bool) *Store {
	r.Helper()
	dir := r.TempDir()
	must(r, Clone(r.Context(), r.address, dir, CloneOptions{Options: remoteOptions(), Lazy: lazy}))
	return r.open(dir)
}

func (r *site) read(cache string) *Store {
	r.Helper()
	s, err := OpenRemote(r.Context(), r.address, RemoteOptions{Options: remoteOptions(), Cache: cache, CacheSize: 1 << 30})
	must(r, err)
	return r.closing(s)
}

// expectRemote checks that the remote is sound, and holds what it should.
func (r *site) expectRemote(m model) {
	r.Helper()
	s := r.read(r.TempDir())
	m.expectIn(r, s)
	closeClean(r, s)
}

func (r *site) expectError(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
}

func (r *site) client() bucket.Client {
	location, err := bucket.Parse(r.address)
	backend, connectErr := location.Connect(bucket.Access(remoteOptions().Access))
	must(r, cmp.Or(err, connectErr))
	return bucket.Client{Backend: backend}
}

func (r *site) objects(prefix string) (objects []bucket.Object) {
	for object, err := range r.client().List(r.Context(), prefix, "") {
		must(r, err)
		objects = append(objects, object)
	}
	return objects
}

func (r *site) segmentObjects() []bucket.Object { return r.objects(replica.SegmentsPrefix) }

func (r *site) content(object bucket.Object) []byte {
	content, err := r.client().Get(r.Context(), object.Name, 0, make([]byte, object.Size))
	must(r, err)
	return content
}

func (r *site) lose(objects ...bucket.Object) {
	for _, object := range objects {
		must(r, r.client().Delete(r.Context(), object.Name))
	}
}

func (r *site) spoil(object bucket.Object) {
	content := r.content(object)
	content[len(content)/2] ^= 1
	must(r, r.client().Put(r.Context(), object.Name, content))
}

func (r *site) localSegments(s *Store) []segment.ID {
	onDisk, err := segment.List(s.segmentDir())
	must(r, err)
	return onDisk.Segments
}

// onPut gives the server a quirk for the uploads with a part in their name, as long as when says so.
func (r *site) onPut(part string, when func() bool, quirk buckettest.Quirk) {
	r.server.Behave(func(w http.ResponseWriter, req *http.Request, next http.Handler) {
		if req.Method == http.MethodPut && strings.Contains(req.URL.Path, part) && when() {
			quirk(w, req, next)
		} else {
			next.ServeHTTP(w, req)
		}
	})
}

func (r *site) snapshot() model { return maps.Clone(r.model) }

// await only turns a hang into a failure.
func (r *site) await(what string, done func() bool) {
	r.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			r.Fatal("gave up waiting until " + what)
		}
	}
}
