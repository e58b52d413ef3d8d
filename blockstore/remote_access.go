package blockstore

import (
	"context"
	"errors"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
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

// UseAccess replaces the access to the remote of the settings, if it has credentials.
// It asks the remote first, and keeps an access that works rather than one that does not.
// If the settings name another remote next, that is reached with the new one.
func (s *Store) UseAccess(access Access) { s.link.offerAccess(s.life, access) }

// offerAccess reports false if the link has kept another access than the one that it is given.
func (l *link) offerAccess(ctx context.Context, access Access) bool {
	l.mu.Lock()
	address, current := l.address, l.access
	l.offered = access
	l.mu.Unlock()
	if access.KeyID == "" || access == current {
		return true
	}
	location, err := bucket.Parse(address)
	if err == nil && location.Dir == "" && current.KeyID != "" {
		ctx, cancel := context.WithTimeout(ctx, 2*l.patience.first)
		defer cancel()
		if l.tryAccess(ctx, location, access, true) != nil && !errors.Is(l.tryAccess(ctx, location, current, false), bucket.ErrRefused) {
			return false
		}
	}
	l.takeAccess(access)
	return true
}

// tryAccess fails unless an access leads to the last push and, if thorough, lets its writer write there.
func (l *link) tryAccess(ctx context.Context, location bucket.Location, access Access, thorough bool) error {
	remote, err := l.connect(location, access)
	if err != nil {
		return err
	}
	_, confirmed := l.state()
	if confirmed == nil {
		if _, err := remote.Get(ctx, replica.MarkerName, 0, make([]byte, 1)); !errors.Is(err, bucket.ErrNoObject) && !errors.Is(err, bucket.ErrNoBucket) {
			return err
		}
		return nil
	}
	head, err := remote.Head(ctx, confirmed.Number)
	if err != nil {
		return err
	} else if head.Number == 0 {
		return errGone
	}
	if _, err := remote.Get(ctx, head.Name, 0, make([]byte, 1)); err != nil {
		return err
	}
	if thorough && l.store.hasWritten(confirmed) && l.store.Writable() == nil {
		_, err = remote.Probe(ctx, l.store.id)
	}
	return err
}

func (l *link) takeAccess(access Access) {
	defer l.store.pusher.startAfresh()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.access, l.backend = access, nil
}

func (l *link) offeredAccess() Access {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.offered
}
