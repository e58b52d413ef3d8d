package entry

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestLatestKeepsTheLastChangeToEachKey(t *testing.T) {
	got := Latest([]Entry{{"b", []byte("1")}, {"a", []byte("2")}, {"b", nil}, {"ab", []byte{}}, {"a", []byte("3")}})
	want := []Entry{{"a", []byte("3")}, {"ab", []byte{}}, {"b", nil}}
	parsed, err := Parse(Append(nil, got))
	if err != nil || !reflect.DeepEqual(parsed, want) {
		t.Errorf("got %q and %v, want %q", parsed, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Append(nil, []Entry{{"a", []byte("3")}, {"ab", []byte{}}, {"b", nil}}))
	f.Fuzz(func(t *testing.T, run []byte) {
		entries, err := Parse(run)
		if err != nil {
			return
		}
		if !slices.IsSortedFunc(entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) }) {
			t.Errorf("%q is out of order", entries)
		}
		if again, err := Parse(Append(nil, entries)); err != nil || !reflect.DeepEqual(again, entries) {
			t.Errorf("%q comes back as %q: %v", entries, again, err)
		}
	})
}
