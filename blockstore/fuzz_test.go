package blockstore

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzFormat(f *testing.F) {
	f.Add(formatText("0123", ""))
	f.Add(formatText("0123", " sharded"))
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := parseFormat(text); err == nil && (text != formatText(id, "") || strings.Contains(id, "\n")) {
			t.Errorf("%q passes for the store %q", text, id)
		}
	})
}

func FuzzRecords(f *testing.F) {
	f.Add((&blockRecord{size: 100, plainSize: 200}).encode())
	f.Add(counters{nextBlock: 300}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if r, err := parseBlockRecord(value); err == nil && !bytes.Equal(r.encode(), value) {
			t.Errorf("%x parses as %+v", value, r)
		}
		var a, b, again uint64
		if parseNumbers(value, &a, &b) == nil && (parseNumbers(encodeNumbers(b), &again) != nil || again != b) {
			t.Errorf("%d comes back as %d", b, again)
		}
	})
}
