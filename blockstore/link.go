package blockstore

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// Errors of remotes, to match with errors.Is.
var (
	// ErrUnreachable says that a remote has not answered, though it was asked again and again.
	ErrUnreachable = bucket.ErrUnreachable
	// ErrNotWriter says that a remote is not this store's to push to, unless it takes over.
	ErrNotWriter = errors.New("this store is not the remote's writer")
)

// Access is how to reach S3-compatible storage, as far as a remote's address does not say.
// It is never written anywhere.
type Access struct {
	KeyID, Secret, Token string
	Endpoint, Region     string
}

// AccessFromEnvironment reads the usual AWS_* variables, and then the files in
// .aws of a home directory, unless that is empty.
func AccessFromEnvironment(home string) Access { return Access(bucket.AccessFromEnvironment(home)) }

// How long a request is tried again. The first of a transfer should say soon
// that something is wrong; later ones have work to lose.
type patience struct{ first, transfer, read time.Duration }

var defaultPatience = patience{first: 10 * time.Second, transfer: 5 * time.Minute, read: 30 * time.Second}

// link is a store's connection to the remote of its settings.
type link struct {
	store    *Store
	patience patience
	limit    *rate.Limiter
	traffic  bucket.Traffic

	mu        sync.Mutex
	access    Access
	address   string
	backend   bucket.Backend    // nil until it is needed
	confirmed *replica.Manifest // the last that is known to follow from this store's history
	failure   string            // of the last push
}

// UseAccess replaces the access to the remote of the settings, if it has credentials.
func (s *Store) UseAccess(access Access) {
	l := &s.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if access.KeyID != "" && access != l.access {
		l.access, l.backend = access, nil
		defer s.pusher.startAfresh()
	}
}

// follow points the link at the remote of the settings.
func (l *link) follow(settings Settings) error {
	if l.limit.SetLimit(rate.Inf); settings.UploadLimit > 0 {
		l.limit.SetLimit(rate.Limit(settings.UploadLimit))
	}
	var confirmed *replica.Manifest
	var failure []byte
	if location, err := bucket.Parse(settings.Remote); err == nil {
		if confirmed, err = l.store.recall(location); err != nil {
			return err
		}
		failure, _ = l.store.remotesDir().ReadFile(memoryName(location)+failureSuffix, 1024) // it is only shown
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.address != settings.Remote {
		l.address, l.backend, l.confirmed, l.failure = settings.Remote, nil, confirmed, string(failure)
	}
	return nil
}

func (l *link) state() (address string, confirmed *replica.Manifest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.address, l.confirmed
}

// mayHave reports whether it is worth asking the remote for a segment.
func (l *link) mayHave(id segment.ID) bool {
	address, confirmed := l.state()
	return address != "" && (confirmed == nil || id < confirmed.Watermark)
}

func (l *link) holds(id segment.ID) bool {
	_, confirmed := l.state()
	return confirmed.Holds(id)
}

func (l *link) is(location bucket.Location) bool {
	address, _ := l.state()
	own, err := bucket.Parse(address)
	return err == nil && own.Key() == location.Key()
}

func (l *link) remote(patience time.Duration) (replica.Remote, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.backend == nil {
		location, err := bucket.Parse(l.address)
		if err == nil {
			l.backend, err = location.Connect(bucket.Access(l.access))
		}
		if err != nil {
			return replica.Remote{}, err
		}
	}
	return l.over(l.backend, patience), nil
}

func (l *link) over(backend bucket.Backend, patience time.Duration) replica.Remote {
	return replica.Remote{Client: bucket.Client{Backend: backend, Patience: patience, Limit: l.limit, Traffic: []*bucket.Traffic{&l.traffic}}}
}

// The directory of remotes holds the store's id as a writer, which a clone does
// not inherit, and for each remote the last manifest and the last failure.
const writerName, failureSuffix = "writer", ".failure"

func (h *home) remotesDir() disk.Dir { return h.dir.Sub("remotes") }

func memoryName(location bucket.Location) string {
	sum := sha256.Sum256([]byte(location.Key()))
	return fmt.Sprintf("%x", sum[:8])
}

func (h *home) writerID() (id crypt.Salt, err error) {
	text, err := h.remotesDir().ReadFile(writerName, 2*len(id))
	if err == nil && id.UnmarshalText(text) == nil || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	id = crypt.NewSalt()
	return id, h.memorise(writerName, fmt.Appendf(nil, "%x", id[:]))
}

func (h *home) memorise(name string, content []byte) error {
	if err := h.remotesDir().Make(); err != nil {
		return err
	}
	return h.remotesDir().WriteFile(name, content)
}

// readMemory returns the last manifest of a remote that was noted here, or nil.
func (h *home) readMemory(location bucket.Location) (*replica.Manifest, error) {
	size, exists, err := h.remotesDir().Size(memoryName(location))
	if !exists {
		return nil, err
	}
	stored, err := h.remotesDir().ReadFile(memoryName(location), int(min(size, replica.MaxPartSize)))
	m, _ := replica.Parse(stored, h.secrets.Keys) // a damaged one is forgotten
	return m, err
}

// recall is readMemory, for a manifest that the store's history leads through.
func (s *Store) recall(location bucket.Location) (*replica.Manifest, error) {
	m, err := s.readMemory(location)
	if m == nil || err != nil {
		return nil, err
	}
	if known, err := s.descendsFrom(m); !known {
		return nil, err
	}
	return m, nil
}

// A store records each attempt to push, in the very transaction that ends what
// is pushed. So one that has the record has all that the manifest has, whatever
// has been copied, crashed or put back since.
func cutsKey(remote crypt.Salt) string { return string(rune(cutsSpace)) + string(remote[:]) }

func readCuts(v *index.View, remote crypt.Salt) (cuts []crypt.Salt, err error) {
	value, err := v.Get(cutsKey(remote))
	for cut := range slices.Chunk(value, len(remote)) {
		if len(cut) == len(remote) {
			cuts = append(cuts, crypt.Salt(cut))
		}
	}
	return cuts, err
}

func (s *Store) descendsFrom(m *replica.Manifest) (bool, error) {
	view := s.index.View()
	defer s.release(&view)
	cuts, err := readCuts(&view, m.Remote)
	return slices.Contains(cuts, m.Cut), err
}

// forgetCuts is for a change that makes what remotes hold no guide any more.
func (tx *Tx) forgetCuts() error {
	var keys []string
	c := tx.View.index.Range(string(rune(cutsSpace)), string(rune(cutsSpace+1)))
	for c.Next() {
		keys = append(keys, c.Key())
	}
	for _, key := range keys {
		tx.index.Set(key, nil)
	}
	return c.Err()
}

// objectName returns a segment's name in a remote. The store's origin stands in
// for the salt that a segment of format 1 lacks.
func objectName(v *index.View, info segmentInfo) (string, error) {
	var origin crypt.Salt
	var err error
	if info.salt.IsZero() {
		var value []byte
		value, err = v.Get(originKey)
		copy(origin[:], value)
	}
	return replica.SegmentName(info.id, cmp.Or(info.salt, origin), info.length()), err
}

func (s *Store) objectName(info segmentInfo) (string, error) {
	view := s.index.View()
	defer s.release(&view)
	return objectName(&view, info)
}
