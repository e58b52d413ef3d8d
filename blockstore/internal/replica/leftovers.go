package replica

import (
	"context"
	"strings"
	"time"
)

// Leftovers are what pushes have sent without coming to commit. No reader can
// need those, so they get no grace, and do not keep a remote full.
type Leftovers struct {
	Remote
	// Base is the manifest that those pushes were to follow, or nil if there is none.
	Base *Manifest
	// Committed is its time by the server's clock. An earlier manifest may name what is older.
	Committed time.Time
	// Wanted reports whether the object of a segment is still of use.
	Wanted func(name string) (bool, error)
}

// Segments returns the names of those that are segments.
func (l Leftovers) Segments(ctx context.Context) ([]string, error) {
	after := ""
	if l.Base != nil {
		after = SegmentsFrom(l.Base.Watermark)
	}
	return l.find(ctx, SegmentsPrefix, after, l.Wanted)
}

// Journal returns the names of those that are parts of journals. No push may be under way.
func (l Leftovers) Journal(ctx context.Context) ([]string, error) {
	var named map[string]int64
	if l.Base != nil {
		named = l.Base.JournalObjects()
	}
	return l.find(ctx, journalPrefix, "", func(name string) (bool, error) { return named[name] > 0, nil })
}

func (l Leftovers) find(ctx context.Context, prefix, after string, wanted func(string) (bool, error)) (names []string, err error) {
	for object, err := range l.List(ctx, prefix, after) {
		if err != nil {
			return nil, err
		} else if !ownName.MatchString(object.Name) || object.Time.Before(l.Committed) && !strings.HasSuffix(object.Name, ".tmp") {
			continue
		}
		if kept, err := wanted(object.Name); err != nil {
			return nil, err
		} else if !kept && len(names) < maxCondemned {
			names = append(names, object.Name)
		}
	}
	return names, nil
}

// Delete deletes them, as long as the manifest of a number is the newest.
func (l Leftovers) Delete(ctx context.Context, newest uint64, names []string) error {
	return l.deleteInOrder(ctx, newest, names)
}
