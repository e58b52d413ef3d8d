package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// PushOptions say where and how to push.
type PushOptions struct {
	// Remote is a directory or an s3:// address. Empty is the remote of the settings.
	Remote string
	// Access, if it has credentials, serves this push, and is offered as by UseAccess.
	Access Access
	// TakeOver makes this store the remote's writer, and its state the remote's, whatever that was.
	TakeOver bool
	// Review, if set, is called before a take-over replaces a state that this store has never had. It gets
	// that state, open for the time of the call, or why it cannot be read. Its error ends the push.
	Review func(remote *Store, unreadable error) error
	// Progress, if set, gets the bytes of segments that have been seen to.
	Progress func(done, total int64)

	resend bool // believe nothing of what the remote has
}

// PushGuard refuses directories that are no place for a copy, such as one that the store itself serves.
type PushGuard interface {
	CheckDir(dir string) error
}

// Pushed is what a push did.
type Pushed struct {
	UploadedBytes, Requests int64
	// DamagedSegments could not be sent whole. Each later push tries them again.
	DamagedSegments int
	// Warning says why unused objects were not deleted, or data has not left the disk, if so.
	Warning error
}

// Push returns when a remote holds every transaction that was committed before.
// It makes the remote if that place is empty. If it is cut off, the remote stays
// as it was, and the next push goes on from there.
func (s *Store) Push(ctx context.Context, opts PushOptions) (Pushed, error) {
	address := cmp.Or(opts.Remote, s.Settings().Remote)
	if address == "" {
		return Pushed{}, errors.New("the store has no remote")
	}
	location, err := bucket.Parse(address)
	if err != nil {
		return Pushed{}, err
	} else if err := s.Writable(); err != nil {
		return Pushed{}, err
	} else if s.NeedsRepair() { // its counts do not tell which segments are in use
		return Pushed{}, ErrNeedsRepair
	}
	if err := s.pusher.takeTurn(ctx); err != nil {
		return Pushed{}, err
	}
	defer func() { <-s.pusher.turn }()
	p := &push{Store: s, PushOptions: opts, address: address, location: location}
	if err = p.connect(ctx); err == nil {
		err = p.run(ctx)
	}
	if errors.Is(err, bucket.ErrRefused) && p.clearLeftovers(ctx) {
		err = p.run(ctx)
	}
	if err != nil {
		err = s.named(fmt.Errorf("%s: %w", address, err))
	}
	if err == nil && p.accessDeclined {
		s.link.takeAccess(p.Access)
	}
	// That another's credentials have failed, or a review, says nothing of the store's own pushes.
	if s.link.is(location) && ctx.Err() == nil && (err == nil || !p.accessDeclined && !p.vetoed) {
		s.pusher.noteOutcome(location, err, len(p.damaged))
	}
	if err == nil && s.link.is(location) {
		if err := s.named(s.shelf.trim(ctx)); err != nil && ctx.Err() == nil {
			p.warning = errors.Join(p.warning, fmt.Errorf("data stays on the disk: %w", err))
			s.warn("data stays on the disk", err)
		}
	}
	return Pushed{p.traffic.Uploaded.Load(), p.traffic.Requests.Load(), len(p.damaged), p.warning}, err
}

// push is one push.
type push struct {
	*Store
	PushOptions
	address  string
	location bucket.Location
	remote   replica.Remote
	traffic  bucket.Traffic

	accessDeclined, vetoed bool

	base *replica.Manifest // the remote's newest, if the store need only add to that
	standing
	next *replica.Manifest // at first, what the remote is known to hold
	sending
	warning error
}

func (p *push) connect(ctx context.Context) (err error) {
	if p.pushGuard != nil && p.location.Dir != "" {
		if err := p.pushGuard.CheckDir(p.location.Dir); err != nil {
			return err
		}
	}
	own := p.link.is(p.location)
	p.accessDeclined = own && !p.link.offerAccess(ctx, p.Access)
	if own && !p.accessDeclined {
		p.remote, err = p.link.remote(p.link.patience.first)
	} else {
		p.link.mu.Lock()
		if p.Access.KeyID == "" && p.link.access.KeyID != "" {
			p.Access = p.link.access
		}
		p.link.mu.Unlock()
		p.remote, err = p.link.connect(p.location, p.Access)
	}
	p.remote.Traffic = append(p.remote.Traffic, &p.traffic)
	return err
}

func (p *push) run(ctx context.Context) error {
	p.base, p.next, p.damaged, p.done = nil, nil, nil, 0
	if err := p.negotiate(ctx); err != nil {
		return err
	}
	if p.secrets.Keys != nil {
		ring, err := p.newestRing()
		if p.next.Keys = ring.Stored(); err != nil {
			return err
		}
	}
	p.from, p.retry = max(p.next.Watermark, 1), p.doubtful()
	if p.base != nil && p.base.Generation == p.generation() && p.base.IsUnder(p.next.Keys) && len(p.retry) == 0 && !p.sweepIsDue() {
		p.retireOldKeys(ctx, p.base)
		return p.remember(p.base)
	}
	p.remote.Patience = p.link.patience.transfer
	if err := p.giveOrigin(); err != nil {
		return err
	}
	// The bulk goes first, while the store is free to change and to reuse its room.
	if err := p.sendSealed(ctx); err != nil {
		return err
	}
	for healed := false; ; {
		switch err := p.sendCut(ctx); {
		case errors.Is(err, errVanished):
		case errors.Is(err, errBadJournal) && !healed:
			if healed, err = true, p.checkpoint(); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

func (p *push) giveOrigin() error {
	err := p.updateQuietly(func(tx *Tx) error {
		origin, err := tx.View.index.Get(originKey)
		if salt := crypt.NewSalt(); origin == nil && err == nil {
			tx.index.Set(originKey, salt[:])
		}
		return err
	})
	if err != nil {
		return err
	}
	// A disk that is too full for parity needs the push all the more.
	if err := p.Protect(); !disk.IsFull(err) {
		return err
	}
	return nil
}

var errBadJournal = errors.New("the journal is unfit to be sent")

func (p *push) sendCut(ctx context.Context) error {
	pinned := p.from
	if len(p.retry) > 0 {
		pinned = min(pinned, slices.Min(p.retry))
	}
	defer p.collector.pin(pinned)()
	before := *p.next
	c, err := p.takeCut()
	if err != nil {
		return err
	}
	defer p.release(&c.view)
	if err = p.sendSegments(ctx, &c.view, c.watermark); err == nil {
		err = p.sendJournal(ctx, c.journal)
	}
	p.checkpointMu.Lock()
	p.warn("old files of the journal were not deleted", c.journal.Release())
	p.checkpointMu.Unlock()
	if err != nil {
		*p.next = before
		return err
	}
	p.damaged = slices.DeleteFunc(p.damaged, func(id segment.ID) bool {
		info, err := readSegmentInfo(&c.view, id)
		return err == nil && info.live == 0
	})
	// A segment may only be away for a moment, and what it replaces must outlast that.
	newlyDamaged := slices.ContainsFunc(p.damaged, func(id segment.ID) bool { return !slices.Contains(p.next.Damaged, id) })
	p.next.Watermark, p.next.Damaged = c.watermark, p.damaged
	sweep := p.sweepIsDue() && !newlyDamaged
	if sweep {
		p.next.Swept = time.Now()
	}
	committed, err := p.commit(ctx, p.next, p.next.Cut)
	if err != nil {
		return err
	}
	p.remote.Patience = p.link.patience.first
	p.retireOldKeys(ctx, p.next)
	if err := p.remember(p.next); err != nil {
		return err
	}
	p.warnOfSweep(ctx, p.sweepLeftovers(ctx, &c.view))
	if sweep {
		p.warnOfSweep(ctx, p.sweep(ctx, &c.view, committed))
	}
	return nil
}

func (p *push) sendJournal(ctx context.Context, held *journal.Held) error {
	err := held.Identify()
	if err == nil && held.Salt.IsZero() {
		err = errBadJournal // format 1, or no checkpoint at all
	} else if err == nil {
		err = p.remote.SendJournal(ctx, p.next, held)
	}
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %w", errBadJournal, err)
	}
	return err
}

func (p *push) remember(m *replica.Manifest) error {
	if memory, _ := p.readMemory(p.location); memory == nil || memory.ID != m.ID {
		err := p.space.retryWithReserve(reserveForJournal, func() error { return p.memoriseManifest(memoryName(p.location), m) })
		if err != nil {
			return err
		}
	}
	p.link.confirm(p.location, m)
	return nil
}
