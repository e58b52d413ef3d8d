// Package replica lays a store out in a bucket, and commits each state of it with a manifest.
//
//	rdcfs-remote                 says which store this is a copy of
//	manifests/NUMBER             the newest is the commit
//	journal/SEQ-SALT.checkpoint.N, journal/SEQ-SALT.logs
//	segments/NUM/BER-SALT-LENGTH
//	unused/TENURE-NUMBER         what that manifest did not name
//	claims/NUMBER-SALT           stands in for a conditional write, or says that deletes are under way
//
// Objects never change, and go only when no manifest has named them for a while.
package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// Errors to match with errors.Is.
var (
	// ErrOvertaken says that another writer has committed first.
	ErrOvertaken = errors.New("another copy of the store has pushed to the remote")
	// ErrGone says that there is no trace of a remote.
	ErrGone = errors.New("the remote is gone or empty: is its disk mounted, and its address right?")
	// ErrForeign says that a place holds something else.
	ErrForeign = errors.New("that place is not a remote of this store")
)

// Remote is a place that holds, or is to hold, a copy of one store.
type Remote struct{ bucket.Client }

func markerOf(store string) []byte {
	return fmt.Appendf(nil, "rdcfs remote of the store %s\nRead it with 'rdcfs mount', 'rdcfs export' or 'rdcfs clone'.\n", store)
}

// Establish readies a place that has no manifest, and reports whether its server lacks conditional writes.
func (r Remote) Establish(ctx context.Context, store string) (unconditional bool, err error) {
	marker := markerOf(store)
	found, err := r.Get(ctx, MarkerName, 0, make([]byte, 2*len(marker)))
	switch {
	case errors.Is(err, bucket.ErrNoBucket):
		err = r.Make(ctx)
	case errors.Is(err, bucket.ErrNoObject):
		err = r.checkEmpty(ctx)
	case err == nil && !bytes.HasPrefix(marker, found):
		err = fmt.Errorf("%w: it holds another store; choose another place", ErrForeign)
	}
	if err == nil {
		err = r.Mark(ctx, store)
	}
	if err != nil {
		return false, err
	}
	return r.Probe(ctx, store)
}

// IsMarked reports whether the place has the marker of a store, whole.
func (r Remote) IsMarked(ctx context.Context, store string) (bool, error) {
	marker := markerOf(store)
	found, err := r.Get(ctx, MarkerName, 0, make([]byte, 2*len(marker)))
	if errors.Is(err, bucket.ErrNoObject) {
		return false, nil
	}
	return bytes.Equal(found, marker), err
}

// Mark writes the marker, in a place that is known to be this store's.
func (r Remote) Mark(ctx context.Context, store string) error {
	return r.Put(ctx, MarkerName, markerOf(store))
}

// Probe reports whether the server of an established remote lacks conditional writes.
func (r Remote) Probe(ctx context.Context, store string) (unconditional bool, err error) {
	if err = r.PutNew(ctx, MarkerName, markerOf(store)); errors.Is(err, bucket.ErrExists) {
		return false, nil
	} else if errors.Is(err, bucket.ErrUnconditional) {
		err = nil
	}
	return true, err
}

func (r Remote) checkEmpty(ctx context.Context) error {
	for object, err := range r.List(ctx, "", "") {
		if err != nil {
			return err
		} else if !strings.HasPrefix(object.Name, MarkerName+".") { // a marker that was cut off
			return fmt.Errorf("%w: it holds %q; choose an empty place", ErrForeign, object.Name)
		}
	}
	return nil
}

// IsGone reports whether a place has nothing that a push leaves, as the mountpoint of a disk that is away.
func (r Remote) IsGone(ctx context.Context) (bool, error) {
	for object, err := range r.List(ctx, "", "") {
		if errors.Is(err, bucket.ErrNoBucket) {
			break
		} else if err != nil || object.Name == MarkerName || ownName.MatchString(object.Name) {
			return false, err
		}
	}
	return true, nil
}

// Get does not take a segment for missing in a place that has nothing of a remote's at all.
func (r Remote) Get(ctx context.Context, name string, offset int64, buf []byte) ([]byte, error) {
	content, err := r.Client.Get(ctx, name, offset, buf)
	if errors.Is(err, bucket.ErrNoObject) && strings.HasPrefix(name, SegmentsPrefix) {
		if gone, listErr := r.IsGone(ctx); listErr != nil {
			return nil, listErr
		} else if gone {
			return nil, ErrGone
		}
	}
	return content, err
}

// Head is the newest manifest as a listing shows it.
type Head struct {
	Number uint64 // 0 if there is none
	bucket.Object

	oldest uint64 // of those that were looked at
}

// Follows reports whether the manifest before it was the first that was looked at, and has a number.
func (h Head) Follows(number uint64) bool { return h.oldest == number && h.Number == number+1 }

// Head finds the newest manifest, if its number is at least from.
func (r Remote) Head(ctx context.Context, from uint64) (head Head, err error) {
	after := ""
	if from > 0 {
		after = manifestName(from - 1)
	}
	for object, err := range r.List(ctx, manifestsPrefix, after) {
		if err != nil {
			return Head{}, err
		} else if number, ok := manifestNumber(object.Name); ok && number > head.Number {
			head = Head{number, object, cmp.Or(head.oldest, number)}
		}
	}
	return head, nil
}

// Fetch returns the bytes of a manifest that is what its name says. If that one
// has been swept since it was listed, it moves head on to the newest.
func (r Remote) Fetch(ctx context.Context, head *Head) ([]byte, Header, error) {
	for {
		stored, header, err := r.fetch(ctx, *head)
		if !errors.Is(err, bucket.ErrNoObject) {
			return stored, header, err
		}
		later, listErr := r.Head(ctx, head.Number)
		if listErr != nil || later.Number <= head.Number {
			return nil, Header{}, cmp.Or(listErr, err)
		}
		*head = later
	}
}

func (r Remote) fetch(ctx context.Context, head Head) ([]byte, Header, error) {
	if head.Size <= 0 || head.Size > maxManifestSize {
		return nil, Header{}, errBadManifest
	}
	stored, err := r.Get(ctx, head.Name, 0, make([]byte, head.Size))
	if err != nil {
		return nil, Header{}, err
	}
	header, err := ParseHeader(stored)
	if err == nil && header.Number != head.Number {
		err = errBadManifest
	}
	return stored, header, err
}

// Commit makes a sealed manifest the newest, unless another has taken its
// number. It returns the time of that by the server's clock.
func (r Remote) Commit(ctx context.Context, m *Manifest, by Claimant) (time.Time, error) {
	name := manifestName(m.Number)
	var err error
	if m.Unconditional {
		err = r.putByClaim(ctx, m, by)
	} else {
		err = r.PutNew(ctx, name, m.stored)
	}
	if errors.Is(err, bucket.ErrExists) {
		err = r.recognise(ctx, m)
	}
	if err != nil {
		return time.Time{}, err
	}
	// A writer that has stalled may have used a number again, after its first holder was swept.
	head, err := r.Head(ctx, m.Number-1)
	switch {
	case err != nil:
	case head.Number > m.Number:
		err = ErrOvertaken
	case m.Previous != nil && head.oldest == m.Number:
		// What this one names has then gone too, as when a disk is unmounted from under a directory.
		err = errors.Join(disk.Damagef("the remote has lost its content during the push"), r.Delete(ctx, name))
	case head.Number != m.Number || head.Size != int64(len(m.stored)):
		err = disk.Damagef("the remote has not kept the manifest that it was given")
	}
	return head.Time, err
}

// recognise tells a try whose reply was lost from another writer's.
func (r Remote) recognise(ctx context.Context, m *Manifest) error {
	found, err := r.Get(ctx, manifestName(m.Number), 0, make([]byte, len(m.stored)))
	switch {
	case err != nil || bytes.Equal(found, m.stored):
		return err
	case bytes.HasPrefix(m.stored, found): // the server has kept a try that was cut off
		return r.Put(ctx, manifestName(m.Number), m.stored)
	}
	return ErrOvertaken
}
