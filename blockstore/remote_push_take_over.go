package blockstore

import (
	"context"
	"errors"
	"os"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// takeOver commits the same state under this store's name. From then on, the
// earlier writer can neither commit nor delete what this one sends.
func (p *push) takeOver(ctx context.Context, writer crypt.Salt) (err error) {
	if !p.known {
		if err := p.checkNothingIsGone(ctx); err != nil {
			return err
		}
		if err := p.review(ctx); err != nil {
			return err
		}
	}
	fence := p.newest.Successor()
	fence.Writer, fence.Tenure = writer, crypt.NewSalt()
	if fence.Unconditional, err = p.remote.Probe(ctx, p.id); err != nil {
		return err
	}
	committed, err := p.commit(ctx, fence, writer)
	if err != nil {
		return err
	}
	if p.newest, p.head.Time = fence, committed; p.known {
		return nil // it needs nothing that the earlier writer has given up
	}
	if err := p.remote.AwaitDeletes(ctx, committed); err != nil {
		return err
	}
	return p.checkNothingIsGone(ctx)
}

// review shows the caller the state that is to be replaced, once.
func (p *push) review(ctx context.Context) error {
	review := p.Review
	if review == nil {
		return nil
	}
	p.Review = nil
	src := &source{address: p.address, location: p.location, remote: p.remote, manifest: p.newest, secrets: p.secrets}
	src.remote.Patience = p.link.patience.transfer
	remote, unreadable := src.openTemporarily(ctx, os.TempDir(), RemoteOptions{Options: Options{patience: p.link.patience}})
	if ctx.Err() != nil && unreadable != nil {
		return unreadable
	}
	err := review(remote, unreadable)
	if p.vetoed = err != nil; remote != nil {
		err = errors.Join(err, remote.Close())
	}
	return err
}

// checkNothingIsGone keeps a store from replacing another's state by its own, if
// that needs segments which the other has had deleted.
func (p *push) checkNothingIsGone(ctx context.Context) error {
	if !p.link.is(p.location) || !p.isPartial() {
		return nil
	}
	var away []segmentInfo
	probe := func() error {
		lacking, err := failing(ctx, away, probes, func(ctx context.Context, info segmentInfo) (bool, error) {
			return p.isThere(ctx, p.remote, info)
		})
		if away = nil; len(lacking) > 0 {
			return disk.Damagef("this store needs data that the remote no longer has, so it cannot take over: " +
				"clone the remote anew, or push to another place")
		}
		return err
	}
	err := p.eachAway(func(info segmentInfo) error {
		if away = append(away, info); len(away) < segmentsPerRound {
			return nil
		}
		return probe()
	})
	if err != nil {
		return err
	}
	return probe()
}
