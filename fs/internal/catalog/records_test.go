package catalog

import (
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
)

func TestPagesTouched(t *testing.T) {
	for _, c := range []struct {
		start, end int
		want       Pages
	}{{0, 0, 0}, {5, 5, 0}, {0, 1, 0b1}, {0, 4096, 0b1}, {4095, 4097, 0b11}, {8192, 16384, 0b1100}} {
		if got := PagesTouched(c.start, c.end); got != c.want {
			t.Errorf("[%d, %d) touches %04b, want %04b", c.start, c.end, got, c.want)
		}
	}
}

func TestInodeRecords(t *testing.T) {
	const start, times = "\x01\x02\x03\x04\x05\x06\x07\x08\x01", "\x0a\x0b\x0c\x0d\x0e\x0f"
	old := Inode{
		Mode: 1, Links: 2, UID: 3, GID: 4, Device: 5, Size: 6, Stored: 7, Parent: 8, Codec: 1, HasXattrs: true,
		Atime: time.Unix(10, 11), Mtime: time.Unix(12, 13), Ctime: time.Unix(14, 15), Target: "t",
	}
	born := old
	born.Btime, born.Flags = time.Unix(13, 17), Immutable|NoDump
	for record, want := range map[string]Inode{start + "\x01" + times + "t": old, start + "\x2d" + times + "\x01\x04t": born} {
		if got, err := parseInode([]byte(record)); err != nil || got != want || string(want.append(nil)) != record {
			t.Errorf("%q is %+v (%v), and %+v is %q", record, got, err, want, want.append(nil))
		}
	}
}

// Whatever parses must come back the same from its own encoding.
func FuzzRecords(f *testing.F) {
	extreme := Inode{Size: math.MaxInt64, Mtime: time.Unix(math.MinInt64, 999999999), Trimming: true, Target: "t"}
	f.Add(numberedKey(1, kindEntry, 256), extreme.append(nil))
	f.Add("", (&Inode{Flags: allFlags, Ctime: time.Unix(math.MinInt64, 0), Btime: time.Unix(math.MaxInt64, 999999999)}).append(nil))
	f.Add(historyKey(numberedKey(1, kindSlot, 2), 3), (&Slot{Block: blockstore.Ref{ID: 9, Size: 100}, Lost: 3}).append(nil))
	f.Add("", (&Slot{Pieces: []Piece{{Length: 5}, {blockstore.Ref{ID: 9, Size: 100, Hint: 7}, 100, 200, 3}}}).append(nil))
	f.Add("", (&State{NextIno: 5, epoch: 2}).append(nil))
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		if n, err := parseInode(value); err == nil {
			if again, err := parseInode(n.append(nil)); err != nil || again != n || n.Size < 0 {
				t.Errorf("%+v comes back as %+v: %v", n, again, err)
			}
		}
		if e, err := parseEntry(key, value); err == nil {
			if again, err := parseEntry(key, e.append(nil)); err != nil || again != e {
				t.Errorf("%+v comes back as %+v: %v", e, again, err)
			}
		}
		if slot, err := parseSlot(value); err == nil {
			if again, err := parseSlot(slot.append(nil)); err != nil || !reflect.DeepEqual(again, slot) {
				t.Errorf("%+v comes back as %+v: %v", slot, again, err)
			}
		}
		if state, err := parseState(value); err == nil {
			if again, err := parseState(state.append(nil)); err != nil || again != state {
				t.Errorf("%+v comes back as %+v: %v", state, again, err)
			}
		}
		if s, err := parseSnapshot(key, value); err == nil && len(s.Name) >= len(value) {
			t.Errorf("%+v is longer than its record", s)
		}
		if live := string(liveSpace) + key; liveKeyOf(historyKey(live, 7)) != live || deathOf(historyKey(live, 7)) != 7 {
			t.Errorf("%q does not come back from history", live)
		}
	})
}
