package blockstore

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// The newest segment has its sidecar made again this long after it has grown.
// It stays open, so many small syncs take no more room than one.
const coverDelay = 15 * time.Second

// Pages that the disk has refused for this long count as lost, and the rest of their segment is moved.
const readPatience = 3 * time.Second

// protector gives segments their parity.
type protector struct {
	store *Store
	wake  chan struct{}

	mu     sync.Mutex // covers one segment
	from   segment.ID // those below have been seen to
	buffer []byte
	// refused are the segments that got none because the disk would not read them.
	refused []segment.ID

	// The sidecar of a segment that fills up is made as it is written, which spares reading it back.
	stream *parity.Stream // under the store's writeMu
	made   chan madeSidecar
	next   madeSidecar // taken from made
}

type madeSidecar struct {
	id      segment.ID
	content []byte
}

// maxMadeSidecars bounds their memory when the disk is slow. Others are made from the files.
const maxMadeSidecars = 32

// feed takes the records that have just been appended at a place. It needs the store's writeMu.
func (p *protector) feed(at segment.Place, salt crypt.Salt, records []byte) {
	if at.Offset == segment.FileHeaderSize {
		p.stream = parity.NewStream()
		p.stream.Write(p.store.secrets.Header(salt))
	}
	if p.stream.Write(records); p.stream.Length() < segment.TargetSize {
		return
	}
	if content, err := p.stream.Sidecar(salt, p.store.sidecarSeed(at.Segment)); err == nil {
		select {
		case p.made <- madeSidecar{at.Segment, content}:
		default:
		}
	}
	p.stream = nil
}

// takeMade returns the sidecar that feed has made for a segment, if it has. It needs mu.
func (p *protector) takeMade(id segment.ID) []byte {
	for p.next.id < id && len(p.made) > 0 {
		p.next = <-p.made
	}
	if p.next.id != id {
		return nil
	}
	defer func() { p.next.content = nil }()
	return p.next.content
}

func (p *protector) run(ctx context.Context) {
	var due <-chan time.Time
	for newestToo := true; ctx.Err() == nil; {
		behind, err := p.catchUp(ctx, newestToo)
		if p.store.Writable() != nil {
			return
		} else if !disk.IsFull(err) {
			p.store.warn("some data has no parity yet", err)
		}
		if newestToo {
			p.store.warn("the journal was not folded", p.store.foldRedo())
		}
		if due == nil && (behind || err != nil) {
			due = time.After(coverDelay)
		}
		if err != nil {
			pause(ctx, retryDelay)
		}
		select {
		case <-ctx.Done():
		case <-p.wake:
			newestToo = false
		case <-due:
			newestToo, due = true, nil
		}
		if !newestToo {
			pause(ctx, quietDelay) // a run of small syncs need not wake it for each
		}
	}
}

// Protect makes all committed transactions durable, with their parity.
func (s *Store) Protect() error {
	if err := s.settle(); err != nil || s.readOnly {
		return err
	}
	p := &s.protector
	// The first round may move blocks out of a damaged segment, and those need parity in turn.
	for range 2 {
		if _, err := p.catchUp(context.Background(), true); err != nil {
			return s.named(err)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.refused) > 0 {
		return fmt.Errorf("the disk does not read all of segments/%v, so that has no parity: %w", p.refused[0], syscall.EIO)
	}
	return nil
}

// catchUp covers the segments that await it, and reports whether the newest still does.
func (p *protector) catchUp(ctx context.Context, newestToo bool) (behind bool, err error) {
	s := p.store
	p.mu.Lock()
	from := p.from
	p.mu.Unlock()
	unsealed := s.unsealed()
	waiting, err := s.listSegments(from, func(info segmentInfo) bool { return info.wantsParity && info.covered < info.length() })
	if err != nil || s.repairing.Load() {
		return false, err
	}
	for _, info := range waiting {
		if info.id >= unsealed && !newestToo {
			behind = true
		} else if err := p.cover(ctx, info.id, false); err != nil {
			return true, err
		}
	}
	bad := s.mender.takeBadSidecars()
	slices.Sort(bad)
	for _, id := range slices.Compact(bad) {
		if err == nil {
			err = p.cover(ctx, id, true)
		}
		if err != nil {
			s.mender.noteBadSidecar(id)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.from = max(p.from, unsealed); newestToo && err == nil {
		err, p.buffer = p.coverRefused(ctx), nil
	}
	return behind, err
}

// coverRefused covers the segments that the disk reads again by now. It needs mu.
func (p *protector) coverRefused(ctx context.Context) (err error) {
	s := p.store
	p.refused = slices.DeleteFunc(p.refused, func(id segment.ID) bool {
		info, infoErr := s.segmentInfo(id)
		if infoErr == nil && (info.live == 0 || info.covered == info.length() || s.isAway(id)) {
			return true
		} else if infoErr != nil || err != nil {
			return false
		}
		// One that still cannot be read has been reported.
		in, readErr := s.inspect(ctx, info, p.buffer)
		if readErr != nil || !in.intact {
			return readErr == nil && !in.refused
		}
		if err = s.mender.keep(in); err == nil {
			err = p.coverWith(info, in.image[:info.length()])
		}
		return err == nil
	})
	return err
}

// coverAll also covers the segments that were written without parity.
func (p *protector) coverAll(ctx context.Context, progress func(done, total int64)) error {
	wanted := !p.store.Settings().NoParity
	waiting, err := p.store.listSegments(0, func(info segmentInfo) bool {
		return (wanted || info.wantsParity) && info.covered < info.length()
	})
	var done, total int64
	for _, info := range waiting {
		total += int64(info.written)
	}
	for i := 0; i < len(waiting) && err == nil; i++ {
		if !waiting[i].wantsParity && p.store.Available() == 0 {
			return errNoRoom
		}
		err = p.cover(ctx, waiting[i].id, false)
		if done += int64(waiting[i].written); progress != nil {
			progress(done, total)
		}
	}
	return err
}

// cover gives a segment a sidecar for all that is durable of it. Unless told to
// do it again, it leaves one that is up to date.
func (p *protector) cover(ctx context.Context, id segment.ID, again bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s := p.store
	p.mu.Lock()
	defer p.mu.Unlock()
	info, err := s.segmentInfo(id)
	if err != nil || info.live == 0 || info.covered == info.length() && !again || s.isAway(id) {
		return err
	}
	// A sidecar of bytes that a crash can still take away would be of no use.
	if err := s.settle(); err != nil {
		return err
	}
	// It is of the whole segment, which may have grown since it was looked up.
	if info.length() >= segment.TargetSize {
		if sidecar := p.takeMade(id); sidecar != nil {
			return p.install(info, sidecar)
		}
	}
	in, err := s.inspect(ctx, info, p.buffer)
	for start := time.Now(); err == nil && in.refused && !in.intact && time.Since(start) < readPatience; {
		if pause(ctx, readPatience/16); ctx.Err() != nil {
			return ctx.Err()
		}
		in, err = s.inspect(ctx, info, in.image)
	}
	if err != nil {
		return err
	} else if now, err := s.segmentInfo(id); err != nil || now.live == 0 {
		return err // compaction has emptied it meanwhile, and may have deleted its file
	}
	p.buffer, in.badSidecar = in.image, false
	if err := s.mender.keep(in); err != nil {
		return err
	} else if !in.intact {
		s.log.Warn("a damaged segment gets no parity; what is intact of it moves", "segment", id)
		if in.refused && !slices.Contains(p.refused, id) {
			p.refused = append(p.refused, id)
		}
		return s.collector.rescue(in)
	}
	return p.coverWith(info, in.image[:info.length()])
}

// coverWith makes the sidecar of a segment from its intact content.
func (p *protector) coverWith(info segmentInfo, image []byte) error {
	sidecar, err := parity.Make(image, info.salt, p.store.sidecarSeed(info.id))
	if err != nil {
		return err
	}
	return p.install(info, sidecar)
}

func (p *protector) install(info segmentInfo, sidecar []byte) error {
	s, id := p.store, info.id
	// Not across the transaction: another one may be reading from the segment, and waiting for the claim.
	release := s.claims.take(id)
	err := s.segmentDir().WriteFile(id.ParityName(), sidecar)
	if release(); err != nil {
		return s.failOnSync(err)
	}
	dropped := false
	err = s.updateQuietly(func(tx *Tx) error {
		if dropped = tx.segment(id).usage == (usage{}); !dropped {
			tx.cover(id, info.length())
		}
		return nil
	})
	if dropped {
		return s.segmentDir().Remove(id.ParityName())
	}
	return err
}
