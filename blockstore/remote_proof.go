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
const dropsPerProof, probes = 256, 16

var errRemoteLacks = disk.Damagef("the remote has lost segments, which the next push sends again")

// proveHeld returns those of some segments that the remote of the settings has
// now, and keeps for this store. If that is not all, the error is errRemoteLacks.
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
	var lacking []segment.ID
	if err == nil {
		lacking, err = s.lackingIn(ctx, p.remote, infos)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	for _, info := range infos {
		if !slices.Contains(lacking, info.id) && !s.link.record.isLost(info.id) {
			held = append(held, info.id)
		} else if now, _ := s.segmentInfo(info.id); now.live > 0 { // or else a push may have swept it
			s.link.record.noteLost(info.id, true)
			err = errRemoteLacks
		}
	}
	return held, err
}

// checkTenure fails unless a push could follow the remote's newest manifest.
func (p *push) checkTenure(ctx context.Context, memory *replica.Manifest) error {
	if !p.hasWritten(memory) {
		return fmt.Errorf("%w, and the one that is may delete there what this one needs", ErrNotWriter)
	}
	head, newest, err := p.findNewest(ctx, memory)
	known := false
	if err == nil && newest != nil {
		known, err = p.descendsFrom(newest)
	}
	if err != nil {
		return err
	}
	return p.objection(head, newest, memory, memory.Writer, known)
}

// lackingIn asks for the last byte of each segment, which shows that it is there, whole and readable.
func (s *Store) lackingIn(ctx context.Context, remote replica.Remote, infos []segmentInfo) (lacking []segment.ID, err error) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(probes)
	for _, info := range infos {
		group.Go(func() error {
			name, err := s.objectName(info)
			if err != nil {
				return err
			}
			last, err := remote.Get(ctx, name, int64(info.length()-1), make([]byte, 1))
			if errors.Is(err, bucket.ErrNoObject) || err == nil && len(last) == 0 {
				mu.Lock()
				defer mu.Unlock()
				lacking, err = append(lacking, info.id), nil
			}
			return err
		})
	}
	err = group.Wait()
	return lacking, err
}

// checkNothingIsGone keeps a store from replacing another's state by its own, if
// that needs segments which the other has had deleted.
func (p *push) checkNothingIsGone(ctx context.Context) error {
	if !p.link.is(p.location) || !p.isPartial() {
		return nil
	}
	var away []segmentInfo
	probe := func() error {
		lacking, err := p.lackingIn(ctx, p.remote, away)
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
