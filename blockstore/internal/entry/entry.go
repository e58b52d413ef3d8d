// Package entry encodes sorted runs of index entries, the content of journal
// frames, checkpoints and index pages alike. Each entry is
//
//	uvarint  bytes that the key shares with the key before it
//	uvarint  length of the rest of the key
//	uvarint  length of the value plus one; 0 deletes the key
//	bytes    the rest of the key, then the value
package entry

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// The limits on one entry.
const (
	MaxKey   = 512
	MaxValue = 128 << 10
)

// Entry sets a key, or deletes it if Value is nil.
type Entry struct {
	Key   string
	Value []byte
}

// Size is about the most that e takes in a run.
func (e Entry) Size() int { return len(e.Key) + len(e.Value) + 4 }

// Latest returns the last change to each key, sorted. It reuses the memory of
// changes, and zeroes the rest of that.
func Latest(changes []Entry) []Entry {
	position, latest := make(map[string]int, len(changes)), changes[:0]
	for _, change := range changes {
		if i, seen := position[change.Key]; seen {
			latest[i] = change
		} else {
			position[change.Key], latest = len(latest), append(latest, change)
		}
	}
	clear(changes[len(latest):])
	slices.SortFunc(latest, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	return latest
}

// Append appends the run of entries, which are sorted, to dst.
func Append(dst []byte, entries []Entry) []byte {
	size := 0
	for _, e := range entries {
		size += e.Size()
	}
	dst, previous := slices.Grow(dst, size), ""
	for _, e := range entries {
		shared := 0
		for shared < len(previous) && shared < len(e.Key) && previous[shared] == e.Key[shared] {
			shared++
		}
		valueField := 0
		if e.Value != nil {
			valueField = len(e.Value) + 1
		}
		dst = binary.AppendUvarint(dst, uint64(shared))
		dst = binary.AppendUvarint(dst, uint64(len(e.Key)-shared))
		dst = binary.AppendUvarint(dst, uint64(valueField))
		dst = append(dst, e.Key[shared:]...)
		dst = append(dst, e.Value...)
		previous = e.Key
	}
	return dst
}

var errMalformed = disk.Damagef("malformed run of index entries")

// Each calls visit for every entry of a run. The key is valid only during the
// call; the value is run[valueStart:valueEnd], and valueEnd is 0 for a deletion.
func Each(run []byte, visit func(key []byte, valueStart, valueEnd int)) error {
	key := make([]byte, 0, MaxKey)
	for at := 0; at < len(run); {
		var fields [3]int
		for i := range fields {
			field, n := binary.Uvarint(run[at:])
			if n <= 0 || field > MaxValue+1 {
				return errMalformed
			}
			fields[i], at = int(field), at+n
		}
		shared, rest, valueLen := fields[0], fields[1], max(fields[2]-1, 0)
		if shared > len(key) || rest == 0 || shared+rest > MaxKey || rest+valueLen > len(run)-at {
			return errMalformed
		}
		if shared < len(key) && run[at] <= key[shared] {
			return errMalformed // out of order
		}
		key = append(key[:shared], run[at:at+rest]...)
		at += rest + valueLen
		if fields[2] == 0 {
			visit(key, 0, 0)
		} else {
			visit(key, at-valueLen, at)
		}
	}
	return nil
}

// Parse decodes a run. The values share its memory.
func Parse(run []byte) ([]Entry, error) {
	count := 0
	if err := Each(run, func([]byte, int, int) { count++ }); err != nil {
		return nil, err
	}
	entries := make([]Entry, 0, count)
	err := Each(run, func(key []byte, start, end int) {
		e := Entry{Key: string(key)}
		if end > 0 {
			e.Value = run[start:end:end]
		}
		entries = append(entries, e)
	})
	return entries, err
}
