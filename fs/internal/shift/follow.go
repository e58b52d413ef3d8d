package shift

import "bytes"

const (
	// Reach is how far from where it was expected a block is still found.
	Reach = 96 << 10
	// A walk stops searching once this many searches in a row have failed.
	patience = 6
	// A search compares a block whole wherever its start occurs, up to this often.
	probeSize, maxProbes = 64, 32
)

// Walk goes through the earlier data in step with the new blocks.
type Walk struct {
	// Shift is what to add to a block's offset to get that of its earlier bytes.
	Shift  int64
	misses int
}

// Find returns where a block lies in window, which holds the earlier data from
// start on. It looks in step with the last block first, and then nearby.
func (w *Walk) Find(block []byte, offset int64, window []byte, start int64) (at int, found bool) {
	expected := offset + w.Shift - start
	if expected >= 0 && expected < int64(len(window)) && bytes.HasPrefix(window[expected:], block) {
		w.misses = 0
		return int(expected), true
	}
	if w.misses++; w.misses > patience {
		return 0, false
	}
	from := int(min(max(expected-Reach, 0), int64(len(window))))
	to := int(min(max(expected+Reach+int64(len(block)), 0), int64(len(window))))
	if at = index(window[from:to], block); at < 0 {
		return 0, false
	}
	w.Shift, w.misses = start+int64(from+at)-offset, 0
	return from + at, true
}

// index is bytes.Index, but quicker where a part of the block is rare.
func index(window, block []byte) int {
	// The middle, since a block's start is more often a run or a header.
	skip := max(len(block)-probeSize, 0) / 2
	probe := block[skip:min(skip+probeSize, len(block))]
	for at, probes := 0, 0; at+len(block) <= len(window); at, probes = at+1, probes+1 {
		if probes == maxProbes {
			if rest := bytes.Index(window[at:], block); rest >= 0 {
				return at + rest
			}
			break
		}
		next := bytes.Index(window[at+skip:], probe)
		if next < 0 {
			break
		} else if at += next; bytes.HasPrefix(window[at:], block) {
			return at
		}
	}
	return -1
}
