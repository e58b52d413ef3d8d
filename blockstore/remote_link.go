package blockstore

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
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
	// ErrRemoteGone says that there is no trace of a remote that a store knows, as when its disk is not mounted.
	// From a push, such an error matches ErrNotWriter too, since only a take-over makes the remote anew.
	ErrRemoteGone = replica.ErrGone
)

var errGone = renamedError{ErrRemoteGone.Error(), errors.Join(ErrRemoteGone, ErrNotWriter)}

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
	record   trackRecord
	voucher  voucher

	mu        sync.Mutex
	access    Access
	offered   Access // the last that was offered, which may be meant for the next remote
	address   string
	backend   bucket.Backend    // nil until it is needed
	confirmed *replica.Manifest // the last that is known to follow from this store's history
	writer    bool              // this store wrote that one
	pushedAt  time.Time         // when it last did, since it was opened
	failure   string            // of the last push
}

// follow points the link at the remote of the settings.
func (l *link) follow(settings Settings) (err error) {
	if l.limit.SetLimit(rate.Inf); settings.UploadLimit > 0 {
		l.limit.SetLimit(rate.Limit(settings.UploadLimit))
	}
	l.record.forgetTransfers()
	var confirmed *replica.Manifest
	var failure string
	if location, parseErr := bucket.Parse(settings.Remote); parseErr == nil {
		confirmed, err = l.store.recall(location)
		failure = l.store.readFailure(memoryName(location) + failureSuffix)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.address != settings.Remote {
		l.address, l.backend, l.confirmed, l.failure = settings.Remote, nil, confirmed, failure
		l.writer, l.pushedAt = l.store.hasWritten(confirmed), time.Time{}
		if l.offered.KeyID != "" {
			l.access = l.offered
		}
	}
	return err
}

// confirm notes this store's own manifest, if it is in the remote of the settings.
func (l *link) confirm(location bucket.Location, m *replica.Manifest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if isAt(l.address, location) {
		l.confirmed, l.writer, l.pushedAt = m, true, time.Now()
	}
}

// disown forgets that the store has all that the remote has.
func (l *link) disown() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.confirmed, l.writer = nil, false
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

func (l *link) hasJustPushed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Since(l.pushedAt) < time.Minute
}

func (l *link) is(location bucket.Location) bool {
	address, _ := l.state()
	return isAt(address, location)
}

func isAt(address string, location bucket.Location) bool {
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

// connect reaches a remote past the link's own connection.
func (l *link) connect(location bucket.Location, access Access) (replica.Remote, error) {
	backend, err := location.Connect(bucket.Access(access))
	return l.over(backend, l.patience.first), err
}

// A read tries its remote several times over, as the kernel does the read. Once
// one try has used up the patience, the rest must not add much to that.
const impatientSilence = 2 * time.Second

func (l *link) over(backend bucket.Backend, patience time.Duration) replica.Remote {
	client := bucket.Client{Backend: backend, Patience: patience, Limit: l.limit, Traffic: []*bucket.Traffic{&l.traffic}}
	if patience == 0 {
		client.Silence = impatientSilence
	}
	return replica.Remote{Client: client}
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
