package replica

// A writer who takes over may use any object that it finds, so the earlier one
// must have stopped deleting by then. One that deletes first puts up a notice,
// and then looks whether its manifest is still the newest. One that takes over
// first commits, and then looks for notices. So at least one sees the other.

import (
	"context"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
)

const (
	// A delete starts within the first time after a notice, and is given up after the second.
	lastDeleteStart, lastDeleteEnd = 5 * time.Second, 30 * time.Second
	// noticeLife is how long the notice of a writer that has died holds up a take-over.
	noticeLife = lastDeleteEnd + 5*time.Second

	deleters, deletesPerLook = 8, 64
)

// A notice has the form of a claim, so that every release sweeps one that is left.
func noticeName(newest uint64) string { return claimName(newest, crypt.Salt{}) }

// deleteInOrder deletes groups of objects, each only if those before it have gone,
// as long as the manifest of a number is the newest.
func (r Remote) deleteInOrder(ctx context.Context, newest uint64, groups ...[]string) error {
	announced := false
	defer func() {
		if announced {
			_ = r.Delete(ctx, noticeName(newest)) // if it stays, it soon means nothing, and is swept
		}
	}()
	for _, names := range groups {
		for len(names) > 0 {
			since, batch := time.Now(), names[:1]
			// A full remote may have no room even for that. It then gets a look before each delete.
			if r.Put(ctx, noticeName(newest), nil) == nil {
				announced, batch = true, names[:min(len(names), deletesPerLook)]
			}
			if head, err := r.Head(ctx, newest); err != nil {
				return err
			} else if head.Number != newest {
				return ErrOvertaken
			}
			deleted, err := r.deleteBatch(ctx, batch, since)
			if err != nil {
				return err
			}
			names = names[deleted:]
		}
	}
	return nil
}

// deleteBatch returns how many of the first objects it had time for.
func (r Remote) deleteBatch(ctx context.Context, names []string, since time.Time) (deleted int, err error) {
	ctx, cancel := context.WithDeadlineCause(ctx, since.Add(lastDeleteEnd), fmt.Errorf("a delete took more than %v", lastDeleteEnd))
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(deleters)
	for ; deleted < len(names) && (deleted == 0 || time.Since(since) < lastDeleteStart); deleted++ {
		name := names[deleted]
		group.Go(func() error {
			if err := context.Cause(ctx); err != nil {
				return err
			}
			return r.Delete(ctx, name)
		})
	}
	return deleted, group.Wait()
}

// AwaitDeletes returns when no earlier writer can delete any more. The caller has
// just taken over, with a commit at a time by the server's clock.
func (r Remote) AwaitDeletes(ctx context.Context, committed time.Time) error {
	suffix := strings.TrimPrefix(noticeName(0), claimsOn(0))
	for start := time.Now(); time.Since(start) < noticeLife; {
		busy := false
		for claim, err := range r.List(ctx, claimsPrefix, "") {
			if err != nil {
				return err
			}
			busy = busy || strings.HasSuffix(claim.Name, suffix) && committed.Sub(claim.Time)+time.Since(start) < noticeLife
		}
		if !busy {
			return nil
		}
		if err := sleep(ctx, 250*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// DeleteOlderManifests deletes, with no grace, those before one that the caller has committed.
func (r Remote) DeleteOlderManifests(ctx context.Context, newest *Manifest) error {
	var older []string
	for object, err := range r.List(ctx, manifestsPrefix, "") {
		if err != nil {
			return err
		} else if ownName.MatchString(object.Name) && object.Name < newest.Name() {
			older = append(older, object.Name)
		}
	}
	return r.deleteInOrder(ctx, newest.Number, older)
}
