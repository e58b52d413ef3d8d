package blockstore

import (
	"sync"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// mending says what becomes of a segment that has been healed in memory.
type mending bool

const lookOnly, rewrite mending = false, true

// An inspection serves this long, so that the blocks of one damaged stretch share it.
const inspectionLife = time.Second

// mender heals the segments in which reads meet damage. It waits for nothing
// but the disk, since a transaction may be waiting for it.
type mender struct {
	store *Store

	mu          sync.Mutex
	last        *inspection // of a file that is still damaged
	lastHow     mending
	lastTime    time.Time
	badSidecars []segment.ID
}

// recordOf returns a record that did not pass as it was read, or nil if it cannot
// be healed, with why the remote could not be asked.
func (m *mender) recordOf(buffer *segment.Buffer, id BlockID, r *blockRecord, how mending) (_ segment.Record, remoteErr error) {
	s := m.store
	m.mu.Lock()
	defer m.mu.Unlock()
	in := m.last
	if in == nil || in.id != r.place.Segment || int(r.place.Offset) >= in.length() || time.Since(m.lastTime) > inspectionLife ||
		how == rewrite && m.lastHow == lookOnly {
		info, err := s.segmentInfo(r.place.Segment)
		if err == nil {
			in, err = s.inspect(s.life, info, nil)
		}
		if err != nil {
			s.warn("a damaged segment could not be inspected", err)
			return nil, nil
		}
		m.last, m.lastHow, m.lastTime = in, how, time.Now()
		time.AfterFunc(inspectionLife, func() { m.forget(in) })
		if how == rewrite && s.Writable() == nil {
			s.warn("a healed segment was not rewritten", m.rewrite(in))
		} else if how == rewrite && len(in.healed) > 0 {
			s.log.Warn("read past damage that can be healed, without rewriting it", "segment", in.id.String(), "pages", len(in.healed))
		}
	}
	return in.record(s.secrets.Guard(in.salt), buffer, id, r), in.remoteErr
}

// forget drops an inspection, or with nil whichever there is.
func (m *mender) forget(in *inspection) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if in == nil || m.last == in {
		m.last = nil
	}
}

// keep writes what an inspection has healed to the segment's file.
func (m *mender) keep(in *inspection) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.rewrite(in)
}

// rewrite works in place. That needs no room, has a disk replace its bad sectors,
// and cannot harm a good page if it is cut short. It needs mu.
func (m *mender) rewrite(in *inspection) error {
	s, dir := m.store, m.store.segmentDir()
	if in.badSidecar {
		m.badSidecars = append(m.badSidecars, in.id)
		signal(s.protector.wake)
	}
	if len(in.healed) == 0 || in.missing && s.isPartial() {
		return nil
	} else if in.missing && in.intact {
		// Readers would take a file that is being filled for a damaged one.
		if err := s.writeSegment(in.id, in.image); err != nil {
			return s.failOnSync(err)
		}
		m.last = nil
		s.noteHealed(in.id, len(in.healed))
		return nil
	}
	if _, exists, err := dir.Size(in.id.String()); err != nil || !exists && !in.missing {
		return err // it has been dropped since, and a part of it must not come back
	} else if err := dir.Make(); err != nil {
		return err
	}
	file, err := dir.Edit(in.id.String())
	if err != nil {
		return err
	}
	for _, page := range in.healed {
		start := page * disk.PageSize
		if err == nil {
			err = file.WriteAt(in.image[start:min(start+disk.PageSize, len(in.image))], int64(start))
		}
	}
	if err := file.Finish(err); err != nil {
		return s.failOnSync(err)
	} else if err := dir.Sync(); err != nil {
		return s.failOnSync(err)
	}
	s.segments.Forget(in.id)
	if in.intact {
		m.last = nil
	}
	s.noteHealed(in.id, len(in.healed))
	return nil
}

func (s *Store) noteHealed(id segment.ID, pages int) {
	s.tally.healedPages.Add(uint64(pages))
	s.log.Warn("healed a damaged segment", "segment", id.String(), "pages", pages)
}

func (m *mender) noteBadSidecar(id segment.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.badSidecars = append(m.badSidecars, id)
}

func (m *mender) takeBadSidecars() []segment.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	taken := m.badSidecars
	m.badSidecars = nil
	return taken
}
