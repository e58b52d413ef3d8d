package blockstore

import (
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// cut is the store at the moment that a push sends.
type cut struct {
	view      index.View
	journal   *journal.Held
	watermark segment.ID
}

// cutsKept covers the attempts whose commit may still turn up.
const cutsKept = 6

// takeCut seals the newest segment and log. Their files stay until the cut is released.
func (p *push) takeCut() (c cut, err error) {
	s, earlier := p.Store, p.next.Cut
	_, confirmed := s.link.state()
	p.next.Cut = crypt.NewSalt()
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	viewed := false
	err = s.sync(func() error {
		s.writer.Seal()
		err := s.transact(func(tx *Tx) error {
			// No later opening may use a number below the watermark.
			tx.counters.nextSegment = max(tx.counters.nextSegment, s.writer.Unsealed())
			cuts, err := readCuts(tx.View.index, p.next.Remote)
			value := slices.Clone(p.next.Cut[:])
			for i, cut := range cuts {
				if i < cutsKept || cut == earlier || confirmed != nil && cut == confirmed.Cut {
					value = append(value, cut[:]...)
				}
			}
			tx.index.Set(cutsKey(p.next.Remote), value)
			tx.quiet = true
			return err
		})
		c.view, c.watermark, viewed = s.index.View(), s.writer.Unsealed(), true
		p.next.Generation, p.next.Time, s.changeCounted = s.counters.generation, time.Now(), false
		return err
	})
	if err == nil {
		c.journal, err = s.journal.Hold(s.durableSeq)
	}
	if err != nil && viewed {
		s.release(&c.view)
	}
	return c, err
}
