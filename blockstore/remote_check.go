package blockstore

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// CheckReplica compares the objects of the store's remote with what the last push
// left there, by name and size. With repair it compares their content too, sends
// again what is missing or wrong, and makes up for a push that has failed.
//
// An error says that it could not tell, or that the remote does not follow the
// store: it is gone, another store has taken over, or the last push has failed.
func (s *Store) CheckReplica(ctx context.Context, repair bool) ([]Finding, error) {
	address, _ := s.link.state()
	if s.mirror != nil || address == "" {
		return nil, nil
	}
	survey, err := s.surveyOwnRemote(ctx, address, repair)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	var finding Finding
	switch failure := s.RemoteStatus().LastError; {
	case survey.lost > 0:
		finding.Problem = fmt.Sprintf("the remote %s has lost %d of its objects, or has them damaged", address, survey.lost)
	case failure == "":
		return nil, nil
	case !repair:
		return nil, fmt.Errorf("the last push failed: %s", failure)
	default:
		finding.Problem = "the last push had failed: " + failure
	}
	if !repair {
		return []Finding{finding}, nil
	}
	pushed, err := s.Push(ctx, PushOptions{resend: survey.lost > 0})
	if err != nil && survey.lost == 0 {
		return nil, err
	}
	finding.Repaired = err == nil && pushed.DamagedSegments == 0
	return []Finding{finding}, err
}

type replicaSurvey struct {
	sound, lost int
	unmarked    bool
}

// surveyOwnRemote finds nothing in a remote to which the store has never pushed.
func (s *Store) surveyOwnRemote(ctx context.Context, address string, repair bool) (survey replicaSurvey, err error) {
	if err := s.pusher.takeTurn(ctx); err != nil {
		return survey, err
	}
	defer func() { <-s.pusher.turn }()
	p := &push{Store: s, PushOptions: PushOptions{resend: true}}
	if p.location, err = bucket.Parse(address); err != nil {
		return survey, err
	}
	memory, err := s.readMemory(p.location)
	if err != nil || memory != nil && !s.hasWritten(memory) {
		return survey, err
	}
	if p.remote, err = s.link.remote(s.link.patience.first); err != nil {
		return survey, err
	}
	if err := p.findStanding(ctx, memory); err != nil {
		return survey, err
	}
	last := memory
	if s.hasWritten(p.newest) && (memory == nil || p.newest.Number >= memory.Number) {
		last = p.newest
	}
	if last == nil && p.newest == nil && p.head.Number > 0 {
		return survey, errors.New("its newest manifest is damaged, and this store has no record of a push to it")
	} else if last == nil {
		return survey, nil
	}
	if err := p.objection(last.Writer); err != nil {
		return survey, err
	}
	if survey, err = p.survey(ctx, last, repair); err != nil {
		return survey, err
	}
	if last != p.newest {
		survey.lost++
	}
	// Objects of this store's show whose place it is.
	if repair && survey.unmarked && (survey.sound > 0 || p.newest != nil) {
		err = p.remote.Mark(ctx, s.id)
	}
	return survey, err
}

// survey looks for the marker and for what a manifest names, and if deeply, reads all that.
func (p *push) survey(ctx context.Context, m *replica.Manifest, deeply bool) (survey replicaSurvey, err error) {
	marked, err := p.remote.IsMarked(ctx, p.id)
	if err != nil {
		return survey, err
	} else if survey.unmarked = !marked; !marked {
		survey.lost++
	}
	segments, err := p.segmentsInUse(m)
	if err != nil {
		return survey, err
	}
	journalDamaged := false
	if deeply {
		// A clone also needs those that the store has dropped since.
		pushed, err := p.readPushedSegments(ctx, m)
		if journalDamaged = errors.Is(err, ErrDamaged); err == nil {
			segments = pushed
		} else if !journalDamaged {
			return survey, err
		}
	}
	journal := m.JournalObjects()
	var buffer []byte
	for object, err := range p.remote.List(ctx, "", "") {
		good := object.Size > 0 && journal[object.Name] == object.Size
		if info, wanted := segments[replica.SegmentOf(object.Name)]; err == nil && wanted && m.Holds(info.id) {
			good, err = p.isSoundObject(ctx, info, object, deeply, &buffer)
		}
		if err != nil {
			return survey, err
		} else if good {
			survey.sound++
		}
	}
	if survey.lost += len(segments) + len(journal) - survey.sound; journalDamaged {
		survey.lost = max(survey.lost, 1)
	}
	return survey, nil
}

// segmentsInUse returns those of a manifest's segments that the store still needs.
func (s *Store) segmentsInUse(m *replica.Manifest) (map[segment.ID]segmentInfo, error) {
	view := s.index.View()
	defer s.release(&view)
	segments := map[segment.ID]segmentInfo{}
	err := eachSegment(&view, 1, func(info segmentInfo) {
		if info.live > 0 && info.id < m.Watermark {
			segments[info.id] = info
		}
	})
	return segments, err
}

func (s *Store) isSoundObject(ctx context.Context, info segmentInfo, object bucket.Object, deeply bool, buffer *[]byte) (bool, error) {
	name, err := s.objectName(info)
	if err != nil || name != object.Name || object.Size != int64(info.length()) {
		return false, err
	}
	now, err := s.segmentInfo(info.id)
	switch {
	case err != nil:
		return false, err
	case now.live > 0 && s.isAway(info.id): // it has been read with the blocks
		return !s.link.record.isLost(info.id), nil
	case !deeply:
		return true, nil
	}
	image, intact, err := s.download(ctx, info, *buffer, s.link.patience.transfer)
	if *buffer = image; errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return intact, err
}

// readPushedSegments checks a manifest's journal, and returns the segments that it has in use.
func (p *push) readPushedSegments(ctx context.Context, m *replica.Manifest) (segments map[segment.ID]segmentInfo, err error) {
	dir, err := temporaryIndexDir()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir.Path)) }()
	if err := p.remote.FetchJournal(ctx, m, nil, dir); err != nil {
		return nil, err
	}
	if err := journal.Vouch(dir, p.secrets.Seed, m.Position); err != nil {
		return nil, err
	}
	j, err := journal.Open(dir, p.secrets.Seed, p.secrets.Keys)
	if err != nil {
		return nil, err
	}
	segments = map[segment.ID]segmentInfo{}
	apply := func(_ journal.Position, entries []entry.Entry) error {
		for _, e := range entries {
			if e.Key == "" || e.Key[0] != segmentSpace {
				continue
			}
			info, err := parseSegmentInfo(segment.ID(keyNumber(e.Key)), e.Value)
			if err != nil {
				return err
			}
			if info.live > 0 {
				segments[info.id] = info
			} else {
				delete(segments, info.id)
			}
		}
		return ctx.Err()
	}
	last, err := j.ReadAll(journal.Replay{Apply: apply, Damage: journal.Stop, Until: journal.End})
	if err == nil && last != m.Position {
		err = fmt.Errorf("%w: the remote's journal ends too soon", ErrDamaged)
	}
	return segments, errors.Join(err, j.Close())
}
