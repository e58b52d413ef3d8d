package blockstore

import (
	"bytes"
	"strings"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

func FuzzFormat(f *testing.F) {
	f.Add(format{version: 1, id: "0123"}.text())
	f.Add(format{version: 2, id: "0123", encrypted: true}.text())
	f.Add(shardedFormat)
	f.Add(string(holder{"token", "boot", 1, "2", 3}.encode()))
	f.Fuzz(func(t *testing.T, text string) {
		if h := parseHolder([]byte(text)); h.token != "" && string(h.encode()) != text {
			t.Errorf("%q passes for the holder %+v", text, h)
		}
		if parsed, err := parseFormat(text); err == nil && (text != parsed.text() || strings.Contains(parsed.id, "\n")) {
			t.Errorf("%q passes for the store %+v", text, parsed)
		}
	})
}

func FuzzRecords(f *testing.F) {
	f.Add((&blockRecord{size: 100, plainSize: 200}).encode())
	f.Add(counters{nextBlock: 300}.encode())
	f.Add(segmentInfo{usage: usage{9, 5}, covered: 7, wantsParity: true}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if info, err := parseSegmentInfo(1, value); err == nil {
			if again, err := parseSegmentInfo(1, info.encode()); err != nil || again != info {
				t.Errorf("%+v comes back as %+v: %v", info, again, err)
			}
		}
		if r, err := parseBlockRecord(value); err == nil && !bytes.Equal(r.encode(), value) {
			t.Errorf("%x parses as %+v", value, r)
		}
		var r redo
		key := string(rune(redoSpace)) + string(value[:min(len(value), redoKeySize-1)])
		if kept := r.sift([]entry.Entry{{Key: key, Value: value}}); len(kept) > 0 {
			t.Errorf("%q reaches the index", key)
		} else if len(r.writes) > 0 {
			r.patch(&inspection{segmentInfo: segmentInfo{id: r.writes[0].Segment, salt: r.writes[0].Salt}, image: make([]byte, 100)})
		}
		var a, b, again uint64
		if parseNumbers(value, &a, &b) == nil && (parseNumbers(encodeNumbers(b), &again) != nil || again != b) {
			t.Errorf("%d comes back as %d", b, again)
		}
	})
}
