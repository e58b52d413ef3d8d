package fusefs

import "slices"

// span is the bytes [start, end) of a file.
type span struct{ start, end int64 }

func spanAt(offset uint64, length int) span {
	return span{int64(offset), int64(offset) + int64(length)}
}

func (s span) overlaps(other span) bool { return s.start < other.end && other.start < s.end }

// spans is a set of bytes, in no order.
type spans []span

// Past this many spans, a set takes in the bytes between them too.
const maxSpans = 1024

func (all spans) overlaps(s span) bool { return slices.ContainsFunc(all, s.overlaps) }

func (all spans) with(added span) (joined spans) {
	for _, s := range all {
		if s.start <= added.end && added.start <= s.end || len(all) >= maxSpans {
			added = span{min(s.start, added.start), max(s.end, added.end)}
		} else {
			joined = append(joined, s)
		}
	}
	return append(joined, added)
}

func (all spans) without(taken span) (rest spans) {
	if !all.overlaps(taken) {
		return all
	}
	for _, s := range all {
		if s.start < taken.start {
			rest = append(rest, span{s.start, min(s.end, taken.start)})
		}
		if s.end > taken.end {
			rest = append(rest, span{max(s.start, taken.end), s.end})
		}
	}
	return rest
}
