package blockstore

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzFormat(f *testing.F) {
	f.Add(format{version: 1, id: "0123"}.text())
	f.Add(format{version: 2, id: "0123", encrypted: true}.text())
	f.Add(shardedFormat)
	f.Fuzz(func(t *testing.T, text string) {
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
		var a, b, again uint64
		if parseNumbers(value, &a, &b) == nil && (parseNumbers(encodeNumbers(b), &again) != nil || again != b) {
			t.Errorf("%d comes back as %d", b, again)
		}
	})
}
