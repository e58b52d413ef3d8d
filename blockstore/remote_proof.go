package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// What a store remembers of its remote may be long out of date: the remote may
// have been emptied or taken over, or the store put back. So before anything is
// given up on the strength of it, the remote is asked.

// dropsPerProof bounds how old the remote's word is when a segment goes.
const dropsPerProof, probes = 32, 16

var (
	errRemoteLacks = disk.Damagef("the remote has lost or damaged segments")
	errSentAgain   = fmt.Errorf("%w, which have been sent again, and leave the disk after the next push", errRemoteLacks)
)

// proveHeld returns those of some segments that the remote of the settings has
// whole now, and keeps for this store. If that is not all, the error is errRemoteLacks.
func (s *Store) proveHeld(ctx context.Context, ids []segment.ID) (held []segment.ID, err error) {
	address, confirmed := s.link.state()
	if s.NeedsRepair() {
		return nil, ErrNeedsRepair
	} else if confirmed == nil {
		return nil, nil
	}
	var infos []segmentInfo
	for _, id := range ids {
		if info, err := s.segmentInfo(id); err != nil {
			return nil, err
		} else if info.live > 0 && confirmed.Holds(id) {
			infos = append(infos, info)
		}
	}
	if len(infos) == 0 {
		return nil, nil
	}
	p := push{Store: s}
	if p.remote, err = s.link.remote(s.link.patience.first); err == nil {
		err = p.checkTenure(ctx, confirmed)
	}
	var lacking []segmentInfo
	if err == nil {
		lacking, err = failing(ctx, infos, transfers, p.isWhole)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	for _, info := range infos {
		if !slices.Contains(lacking, info) {
			held = append(held, info.id)
		}
	}
	return held, p.sendAgain(ctx, lacking)
}

// isWhole reads a segment's object back, unless it has passed a check on its way there or here a short while ago.
func (p *push) isWhole(ctx context.Context, info segmentInfo) (bool, error) {
	if p.link.record.takeTransfer(info.id) {
		return p.isThere(ctx, p.remote, info)
	}
	buffer := images.Get().(*[]byte)
	defer images.Put(buffer)
	image, intact, err := p.download(ctx, info, *buffer, p.remote.Patience)
	if *buffer = image; errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return intact, err
}

// sendAgain needs no commit, since the newest manifest names these objects already.
func (p *push) sendAgain(ctx context.Context, infos []segmentInfo) (outcome error) {
	for _, info := range infos {
		if now, err := p.segmentInfo(info.id); err != nil {
			return err
		} else if now.live == 0 { // a push may have swept it
			continue
		}
		p.link.record.noteLost(info.id, true)
		if err := p.replaceObject(ctx, info); err != nil {
			return fmt.Errorf("%w, and they could not be sent again: %w", errRemoteLacks, err)
		} else if p.link.record.isLost(info.id) {
			outcome = fmt.Errorf("%w: run 'rdcfs fsck --repair'", errRemoteLacks)
		} else if outcome == nil {
			outcome = errSentAgain
		}
	}
	return outcome
}

// replaceObject leaves the segment noted as lost, unless the remote then has it whole.
func (p *push) replaceObject(ctx context.Context, info segmentInfo) error {
	name, err := p.objectName(info)
	if err != nil {
		return err
	}
	in, err := p.inspect(ctx, info, nil)
	if err != nil || !in.intact {
		return err
	}
	if err := p.remote.Put(ctx, name, in.image[:info.length()]); err != nil {
		return err
	}
	_, err = p.isWhole(ctx, info)
	return err
}

// checkTenure fails unless a push could follow the remote's newest manifest.
func (p *push) checkTenure(ctx context.Context, memory *replica.Manifest) error {
	if !p.hasWritten(memory) {
		return fmt.Errorf("%w, and the one that is may delete there what this one needs", ErrNotWriter)
	}
	if err := p.findStanding(ctx, memory); err != nil {
		return err
	}
	return p.objection(memory.Writer)
}

// isThere asks for the last byte of a segment, which shows that its object is readable and not cut short.
func (s *Store) isThere(ctx context.Context, remote replica.Remote, info segmentInfo) (bool, error) {
	name, err := s.objectName(info)
	if err != nil {
		return false, err
	}
	last, err := remote.Get(ctx, name, int64(info.length()-1), make([]byte, 1))
	if errors.Is(err, bucket.ErrNoObject) {
		return false, nil
	}
	return err == nil && len(last) == 1, err
}

// failing returns the segments that do not pass a test, of which it runs so many at once.
func failing(ctx context.Context, infos []segmentInfo, atOnce int, passes func(context.Context, segmentInfo) (bool, error)) (failed []segmentInfo, err error) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for _, info := range infos {
		group.Go(func() error {
			passed, err := passes(ctx, info)
			if err == nil && !passed {
				mu.Lock()
				defer mu.Unlock()
				failed = append(failed, info)
			}
			return err
		})
	}
	err = group.Wait()
	return failed, err
}
