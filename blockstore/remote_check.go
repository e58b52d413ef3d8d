package blockstore

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// CheckReplica compares the objects of the store's remote with what the last push
// left there, by name and size. With repair it compares their content too, and
// sends again what is missing or wrong. An error says that it could not tell.
func (s *Store) CheckReplica(ctx context.Context, repair bool) ([]Finding, error) {
	address, confirmed := s.link.state()
	if s.mirror != nil || !s.hasWritten(confirmed) {
		return nil, nil
	}
	if err := s.pusher.takeTurn(ctx); err != nil {
		return nil, err
	}
	_, confirmed = s.link.state()
	var survey replicaSurvey
	remote, err := s.link.remote(s.link.patience.first)
	if err == nil && confirmed != nil {
		survey, err = s.surveyReplica(ctx, remote, confirmed, repair)
	}
	<-s.pusher.turn
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w", address, err)
	case survey.overtaken || survey.lost == 0:
		return nil, nil
	case survey.found == 0:
		// A disk that is not mounted looks the same, so this is not for repair to decide.
		return []Finding{{Problem: "the remote " + address + " is gone or empty; 'rdcfs push --take-over' makes it anew"}}, nil
	}
	finding := Finding{Problem: fmt.Sprintf("the remote %s has lost %d of its objects, or has them damaged", address, survey.lost)}
	if repair {
		var pushed Pushed
		pushed, err = s.Push(ctx, PushOptions{resend: true})
		finding.Repaired = err == nil && pushed.DamagedSegments == 0
	}
	return []Finding{finding}, err
}

type replicaSurvey struct {
	found, lost int
	overtaken   bool
}

func (s *Store) surveyReplica(ctx context.Context, remote replica.Remote, m *replica.Manifest, deeply bool) (survey replicaSurvey, err error) {
	head, err := remote.Head(ctx, m.Number)
	if errors.Is(err, bucket.ErrNoBucket) {
		return replicaSurvey{lost: 1}, nil
	} else if survey.overtaken = head.Number > m.Number; err != nil || survey.overtaken {
		return survey, err
	}
	view := s.index.View()
	defer s.release(&view)
	// What is in use and was pushed can only become less, so counting it is enough.
	wanted, journal := 1, m.JournalObjects()
	err = eachSegment(&view, 1, func(info segmentInfo) {
		if info.live > 0 && m.Holds(info.id) {
			wanted++
		}
	})
	sound := 0
	var buffer []byte
	for object, listErr := range remote.List(ctx, "", "") {
		if err = errors.Join(err, listErr); err != nil {
			return survey, err
		}
		good := false
		survey.found++
		switch id := replica.SegmentOf(object.Name); {
		case object.Name == head.Name:
			good, err = remote.Holds(ctx, object, m.Stored(), true)
		case id != 0 && m.Holds(id):
			good, err = s.isSoundObject(ctx, &view, id, object, deeply, &buffer)
		default:
			good = object.Size > 0 && journal[object.Name] == object.Size
		}
		if good {
			sound++
		}
	}
	if survey.lost = wanted + len(journal) - sound; err == nil && deeply && survey.lost == 0 {
		if err = s.verifyReplicaJournal(ctx, remote, m); errors.Is(err, ErrDamaged) {
			survey.lost, err = 1, nil
		}
	}
	return survey, err
}

func (s *Store) isSoundObject(ctx context.Context, v *index.View, id segment.ID, object bucket.Object, deeply bool, buffer *[]byte) (bool, error) {
	info, err := readSegmentInfo(v, id)
	if err != nil || info.live == 0 {
		return false, err
	}
	name, err := objectName(v, info)
	good := name == object.Name && object.Size == int64(info.length())
	if s.isAway(id) { // it has been read with the blocks
		good = good && !s.link.record.isLost(id)
	} else if good && err == nil && deeply {
		if *buffer, good, err = s.download(ctx, info, *buffer, s.link.patience.transfer); errors.Is(err, ErrDamaged) {
			err = nil
		}
	}
	return good, err
}

func (s *Store) verifyReplicaJournal(ctx context.Context, remote replica.Remote, m *replica.Manifest) (err error) {
	dir, err := temporaryIndexDir()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir.Path)) }()
	if err := remote.FetchJournal(ctx, m, nil, dir); err != nil {
		return err
	}
	j, err := journal.Open(dir, s.secrets.Seed, s.secrets.Keys)
	if err != nil {
		return err
	}
	return j.Verify(m.Position.Seq)
}
