package replica

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
)

const (
	// A sweep condemns at most this many objects, and leaves the rest to the next.
	maxCondemned = 100_000
	maxListSize  = maxCondemned * 128
)

// Sweep deletes what has been unused for the time of grace. It lists the objects
// that the newest manifest does not name, and a later sweep, once that list is
// old enough by the server's clock, deletes those of them that are still unused.
type Sweep struct {
	Remote
	Newest    *Manifest // which the caller has just committed
	Committed time.Time
	Grace     time.Duration
	// Named reports whether the newest manifest's journal names a segment's object.
	Named func(name string) (bool, error)
}

// Run may leave objects that the server refuses to delete, and then says so.
func (s Sweep) Run(ctx context.Context) error {
	unused, lists, err := s.survey(ctx)
	if err != nil {
		return err
	}
	var doomed, spent []string
	waiting := map[string]bool{}
	for _, list := range lists {
		names, err := s.readList(ctx, list)
		if err != nil {
			return err
		}
		for _, name := range names {
			waiting[name] = waiting[name] || s.Committed.Sub(list.Time) >= s.Grace
		}
		if s.Committed.Sub(list.Time) >= s.Grace {
			spent = append(spent, list.Name)
		}
	}
	var condemned []string
	for _, name := range unused {
		if due, listed := waiting[name]; due || s.Grace < time.Millisecond {
			doomed = append(doomed, name)
		} else if !listed {
			condemned = append(condemned, name)
		}
	}
	// A remote that is too full for the list needs the deletes all the more.
	var listErr error
	if len(condemned) > 0 {
		listErr = s.Put(ctx, s.listName(), []byte(strings.Join(condemned, "\n")))
	}
	// Manifests first, so that none is left that names what is gone.
	manifests := slices.DeleteFunc(slices.Clone(doomed), func(name string) bool { return !strings.HasPrefix(name, manifestsPrefix) })
	rest := slices.DeleteFunc(doomed, func(name string) bool { return strings.HasPrefix(name, manifestsPrefix) })
	if err := s.deleteInOrder(ctx, s.Newest.Number, manifests, rest, spent); err != nil {
		return err
	}
	return listErr
}

// A list holds for one tenure, since the next writer may use its objects again.
func (s Sweep) listName() string {
	return fmt.Sprintf("%s%x-%016x", unusedPrefix, s.Newest.Tenure[:], s.Newest.Number)
}

func (s Sweep) survey(ctx context.Context) (unused []string, lists []bucket.Object, err error) {
	journal, ownLists := s.Newest.JournalObjects(), fmt.Sprintf("%s%x-", unusedPrefix, s.Newest.Tenure[:])
	for object, err := range s.List(ctx, "", "") {
		used := true // whatever is not ours stays
		switch name := object.Name; {
		case err != nil, !ownName.MatchString(name):
		case strings.HasPrefix(name, ownLists) && len(name) == len(s.listName()):
			lists = append(lists, object)
		case strings.HasPrefix(name, SegmentsPrefix):
			used, err = s.Named(name)
		case strings.HasPrefix(name, journalPrefix):
			used = journal[name] > 0
		case strings.HasPrefix(name, manifestsPrefix), strings.HasPrefix(name, claimsPrefix), strings.HasPrefix(name, unusedPrefix):
			used = name == manifestName(s.Newest.Number)
		}
		if err != nil {
			return nil, nil, err
		} else if !used && len(unused) < maxCondemned {
			unused = append(unused, object.Name)
		}
	}
	return unused, lists, nil
}

func (s Sweep) readList(ctx context.Context, list bucket.Object) ([]string, error) {
	if list.Size <= 0 || list.Size > maxListSize {
		return nil, nil
	}
	content, err := s.Get(ctx, list.Name, 0, make([]byte, list.Size))
	return strings.Split(string(content), "\n"), err
}
