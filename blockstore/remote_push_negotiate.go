package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

// negotiate checks that the store may push, and prepares the next manifest. It
// returns the remote's newest if the store need only add to that.
func (p *push) negotiate(ctx context.Context) (base *replica.Manifest, err error) {
	writer, writerErr := p.writerID()
	memory, err := p.readMemory(p.location)
	if err := cmp.Or(writerErr, err); err != nil {
		return nil, err
	}
	head, newest, err := p.findNewest(ctx, memory)
	unreadable := errors.Is(err, ErrDamaged)
	if err != nil && !unreadable {
		return nil, err
	}
	known := false
	if newest != nil {
		if known, err = p.descendsFrom(newest); err != nil {
			return nil, err
		}
	}
	if err := p.objection(head, newest, memory, writer, known); err != nil {
		return nil, err
	}
	if newest == nil {
		p.next = (&replica.Manifest{Header: replica.Header{Store: p.id}, Remote: crypt.NewSalt(), Swept: time.Now()}).Successor()
		p.next.Writer, p.next.Tenure, p.next.Number = writer, crypt.NewSalt(), head.Number+1
		if memory != nil {
			p.next.Number = max(p.next.Number, memory.Number+1) // so that no reader takes it for an older one
		}
		p.next.Unconditional, err = p.remote.Establish(ctx, p.id)
		return nil, err
	}
	if !known {
		if err := p.checkNothingIsGone(ctx); err != nil {
			return nil, err
		}
	}
	if newest.Writer != writer || !known {
		if newest, err = p.takeOver(ctx, newest, writer); err != nil {
			return nil, err
		}
	}
	if p.next = newest.Successor(); known && !p.resend && (memory == nil || memory.Number <= head.Number) {
		return newest, nil
	}
	p.next.Checkpoint, p.next.Watermark, p.next.Damaged = replica.Checkpoint{}, 0, nil
	return nil, nil
}

// findNewest returns no manifest if the remote has none, or with ErrDamaged if it cannot be used.
func (p *push) findNewest(ctx context.Context, memory *replica.Manifest) (head replica.Head, m *replica.Manifest, err error) {
	if memory != nil {
		head, err = p.remote.Head(ctx, memory.Number)
	}
	if err == nil && head.Number == 0 {
		head, err = p.remote.Head(ctx, 0)
	}
	if errors.Is(err, bucket.ErrNoBucket) || err == nil && head.Number == 0 {
		return head, nil, nil
	} else if err != nil {
		return head, nil, err
	}
	stored, header, err := p.remote.Fetch(ctx, &head)
	if err == nil && header.Store != p.id {
		return head, nil, fmt.Errorf("%w: it holds another store; choose another place", replica.ErrForeign)
	} else if err == nil {
		m, err = replica.Parse(stored, p.secrets.Keys)
	}
	return head, m, err
}

func (p *push) objection(head replica.Head, newest, memory *replica.Manifest, writer crypt.Salt, known bool) error {
	var reason string
	switch {
	case p.TakeOver:
		return nil
	case newest != nil && newest.Writer != writer:
		reason = "another copy of it is"
	case p.resend && memory != nil && memory.Writer == writer && head.Number <= memory.Number && (newest == nil || known):
		return nil
	case memory != nil && head.Number < memory.Number:
		reason = fmt.Sprintf("it remembers push %d, but the remote has gone back to %d, so it has lost data or is another place", memory.Number, head.Number)
	case newest == nil && head.Number > 0:
		reason = "the remote's newest manifest is damaged, so that cannot be known"
	case newest != nil && !known:
		reason = "the remote has a state that this store has never had, from a copy of it or from before it was put back"
	default:
		return nil
	}
	return fmt.Errorf("%w: %s", ErrNotWriter, reason)
}

// takeOver commits the same state under this store's name. From then on, the
// earlier writer can neither commit nor delete what this one sends.
func (p *push) takeOver(ctx context.Context, newest *replica.Manifest, writer crypt.Salt) (fence *replica.Manifest, err error) {
	fence = newest.Successor()
	fence.Writer, fence.Tenure = writer, crypt.NewSalt()
	if fence.Unconditional, err = p.remote.Probe(ctx, p.id); err == nil {
		_, err = p.commit(ctx, fence)
	}
	return fence, err
}

func (p *push) commit(ctx context.Context, m *replica.Manifest) (time.Time, error) {
	if err := m.Seal(p.secrets.Keys); err != nil {
		return time.Time{}, err
	}
	committed, err := p.remote.Commit(ctx, m)
	if errors.Is(err, replica.ErrOvertaken) {
		err = fmt.Errorf("%w: %w", ErrNotWriter, err)
	}
	return committed, err
}
