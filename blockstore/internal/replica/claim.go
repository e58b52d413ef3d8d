package replica

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
)

const (
	// claimLife is how long the claim of a writer that has died keeps others out.
	claimLife = 10 * time.Minute
	// Two writers that see each other both step back, and try again after a random delay.
	claimTries, maxClaimDelay = 6, 400 * time.Millisecond
)

// Claimant tells a writer's claims from those of its rivals, of which a copy of its store is one.
type Claimant struct {
	Attempt crypt.Salt
	Earlier []crypt.Salt // its attempts that have ended, and may have left a claim
}

func claimsOn(number uint64) string { return fmt.Sprintf("%s%016x-", claimsPrefix, number) }

func claimName(number uint64, attempt crypt.Salt) string {
	return fmt.Sprintf("%s%x", claimsOn(number), attempt[:])
}

// putByClaim writes a claim and then lists the others. Of two writers, at least one sees the other.
func (r Remote) putByClaim(ctx context.Context, m *Manifest, by Claimant) error {
	own := claimName(m.Number, by.Attempt)
	for range claimTries {
		if err := r.Put(ctx, own, m.ID[:]); err != nil {
			return err
		}
		contested, err := r.isContested(ctx, m.Number, by)
		if err != nil {
			return err
		}
		head, err := r.Head(ctx, m.Number)
		switch {
		case err != nil:
			return err
		case head.Number != 0:
			return bucket.ErrExists
		case !contested:
			return r.Put(ctx, manifestName(m.Number), m.stored)
		}
		if err := r.Delete(ctx, own); err != nil {
			return errors.Join(ErrOvertaken, err)
		}
		if err := sleep(ctx, rand.N(maxClaimDelay)); err != nil {
			return err
		}
	}
	return ErrOvertaken
}

func (r Remote) isContested(ctx context.Context, number uint64, by Claimant) (bool, error) {
	var now, rival time.Time
	var spent []string
	for claim, err := range r.List(ctx, claimsOn(number), "") {
		isOf := func(attempt crypt.Salt) bool { return strings.HasPrefix(claim.Name, claimName(number, attempt)) }
		switch {
		case err != nil:
			return false, err
		case isOf(by.Attempt):
			now = claim.Time
		case slices.ContainsFunc(by.Earlier, isOf):
			spent = append(spent, claim.Name)
		case claim.Time.After(rival):
			rival = claim.Time
		}
	}
	for _, name := range spent {
		_ = r.Delete(ctx, name) // if it stays, it is swept
	}
	return !rival.IsZero() && now.Sub(rival) < claimLife, nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}
