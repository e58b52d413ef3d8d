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

// standing is how a store stands to its remote.
type standing struct {
	memory *replica.Manifest // the last that the store has noted, if any
	head   replica.Head
	newest *replica.Manifest // nil if the remote has none, or that is damaged
	known  bool              // the store has all that the newest has, or without one, its memory
	gone   bool              // the store remembers a remote of which there is no trace
}

func (p *push) findStanding(ctx context.Context, memory *replica.Manifest) (err error) {
	st := standing{memory: memory}
	if st.head, st.newest, err = p.findNewest(ctx, memory); err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if last := cmp.Or(st.newest, memory); last != nil {
		if st.known, err = p.descendsFrom(last); err != nil {
			return err
		}
	}
	if memory != nil && st.head.Number == 0 {
		if st.gone, err = p.remote.IsGone(ctx); err != nil {
			return err
		}
	}
	p.standing = st
	return nil
}

// negotiate checks that the store may push, and prepares the next manifest.
func (p *push) negotiate(ctx context.Context) error {
	writer, err := p.writerID()
	if err != nil {
		return err
	}
	memory, err := p.readMemory(p.location)
	if err != nil {
		return err
	}
	if err := p.findStanding(ctx, memory); err != nil {
		return err
	}
	if err := p.objection(writer); err != nil {
		return err
	}
	if p.newest == nil {
		return p.startAnew(ctx, writer)
	}
	if p.newest.Writer != writer || !p.known {
		if err := p.takeOver(ctx, writer); err != nil {
			return err
		}
	}
	if p.next = p.newest.Successor(); p.known && !p.resend && (memory == nil || memory.Number <= p.head.Number) {
		p.base = p.newest
	} else {
		p.next.Checkpoint, p.next.Watermark, p.next.Damaged = replica.Checkpoint{}, 0, nil
	}
	return nil
}

func (p *push) startAnew(ctx context.Context, writer crypt.Salt) (err error) {
	first := (&replica.Manifest{Header: replica.Header{Store: p.id}, Remote: crypt.NewSalt(), Swept: time.Now()}).Successor()
	first.Writer, first.Tenure, first.Number = writer, crypt.NewSalt(), p.head.Number+1
	if p.memory != nil {
		first.Number = max(first.Number, p.memory.Number+1) // so that no reader takes it for an older one
	}
	if first.Unconditional, err = p.remote.Establish(ctx, p.id); err == nil {
		p.next = first
	}
	return err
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

// objection says why a writer may not follow the remote's newest manifest, if so.
func (p *push) objection(writer crypt.Salt) error {
	head, newest, memory := p.head, p.newest, p.memory
	var reason string
	switch {
	case p.TakeOver:
		return nil
	case p.gone:
		return errGone
	case newest != nil && newest.Writer != writer:
		reason = "another copy of it is"
	case p.resend && p.isMendable(writer):
		return nil
	case memory != nil && head.Number < memory.Number:
		reason = fmt.Sprintf("it remembers push %d, but the remote has gone back to %d, so it has lost data or is another place", memory.Number, head.Number)
	case newest == nil && head.Number > 0:
		reason = "the remote's newest manifest is damaged, so that cannot be known"
	case newest != nil && !p.known && memory != nil && memory.ID == newest.ID:
		reason = "the store has lost changes, as a repair may, and the remote may still have them: 'rdcfs clone' gets its state back"
	case newest != nil && !p.known:
		reason = "the remote has a state that this store has never had, from a copy of it or from before it was put back"
	default:
		return nil
	}
	if !p.resend && p.isMendable(writer) {
		reason += "; 'rdcfs fsck --repair' mends the remote"
	}
	return fmt.Errorf("%w: %s", ErrNotWriter, reason)
}

// isMendable reports whether the remote has lost or damaged its newest manifests,
// and no other writer's has been readable since this one's last.
func (st *standing) isMendable(writer crypt.Salt) bool {
	return st.memory != nil && st.memory.Writer == writer && st.known && (st.newest == nil || st.newest.Writer == writer) &&
		(st.head.Number <= st.memory.Number || st.newest == nil && st.head.Follows(st.memory.Number))
}

// commit takes an attempt that no rival has, by which its claim is known on a server without conditional writes.
func (p *push) commit(ctx context.Context, m *replica.Manifest, attempt crypt.Salt) (time.Time, error) {
	if err := m.Seal(p.secrets.Keys); err != nil {
		return time.Time{}, err
	}
	earlier, err := p.cutsOf(m.Remote)
	if err != nil {
		return time.Time{}, err
	}
	committed, err := p.remote.Commit(ctx, m, replica.Claimant{Attempt: attempt, Earlier: earlier})
	if errors.Is(err, replica.ErrOvertaken) {
		err = fmt.Errorf("%w: %w", ErrNotWriter, err)
	}
	return committed, err
}
