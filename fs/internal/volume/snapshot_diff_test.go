package volume_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// describeTree reads all that a diff compares, by path.
func (f *fixture) describeTree(snapshot string) map[string]string {
	top, err := f.Attr(volume.Root)
	if snapshot != "" {
		top, err = f.SnapshotRoot(snapshot)
	}
	must(f.t, err)
	tree := map[string]string{}
	must(f.t, f.Walk(f.t.Context(), "/", top, func(at *treepath.Path, a volume.Attr) error {
		path := at.String()
		text := fmt.Sprint(a.Mode, a.UID, a.GID, a.Device, a.Size, a.Mtime.UnixNano(), a.Target)
		names, err := f.XattrNames(a.ID)
		must(f.t, err)
		for _, name := range names {
			value, err := f.Xattr(a.ID, name)
			must(f.t, err)
			text += fmt.Sprintf(" %s=%q", name, value)
		}
		if a.IsRegular() {
			content := make([]byte, a.Size)
			_, err = f.Read(a.ID, 0, content)
			text += fmt.Sprint(" ", xxhash.Sum64(content))
		}
		tree[path] = text
		return err
	}))
	return tree
}

func naiveDiff(before, after map[string]string) (lines []string) {
	both := maps.Clone(before)
	maps.Copy(both, after)
	byElements := func(a, b string) int { return slices.Compare(strings.Split(a, "/"), strings.Split(b, "/")) }
	for _, path := range slices.SortedFunc(maps.Keys(both), byElements) {
		switch {
		case before[path] == "":
			lines = append(lines, "+ "+path)
		case after[path] == "":
			lines = append(lines, "- "+path)
		case before[path] != after[path]:
			lines = append(lines, "M "+path)
		}
	}
	return lines
}

func (f *fixture) expectDiff(before, after string, want ...string) {
	f.t.Helper()
	var got []string
	must(f.t, f.Diff(f.t.Context(), before, after, func(mark byte, path string) error {
		got = append(got, string(mark)+" "+path)
		return nil
	}))
	if !slices.Equal(got, want) {
		f.t.Fatalf("from %q to %q:\n got %q\nwant %q", before, after, got, want)
	}
}

// shuffler changes a tree at random, with so few names, times and contents that they recur.
type shuffler struct {
	*fixture
	random *rand.Rand
}

func (s *shuffler) name() string { return []string{"a", "a.b", "b", "c"}[s.random.IntN(4)] }

func (s *shuffler) pick(fileType uint32) volume.ID {
	top, err := s.Attr(volume.Root)
	must(s.t, err)
	var ids []volume.ID
	must(s.t, s.Walk(s.t.Context(), "", top, func(_ *treepath.Path, a volume.Attr) error {
		if a.Type() == fileType {
			ids = append(ids, a.ID)
		}
		return nil
	}))
	if len(ids) == 0 {
		return volume.Root
	}
	return ids[s.random.IntN(len(ids))]
}

func (s *shuffler) change() error {
	dir, file, n := s.pick(syscall.S_IFDIR), s.pick(syscall.S_IFREG), s.random.IntN
	either, when := []volume.ID{dir, file}[n(2)], time.Unix(int64(n(2)), 0)
	content := bytes.Repeat([]byte{byte(n(3))}, []int{1, pageSize, blockSize + 1}[n(3)])
	switch kind := n(20); {
	case kind < 3:
		_, err := s.Create(dir, s.name(), volume.NewFile{Mode: syscall.S_IFDIR | 0o755})
		return err
	case kind < 6 || file == volume.Root:
		_, err := s.Install(dir, s.name(), volume.WholeFile{NewFile: volume.NewFile{Mode: syscall.S_IFREG | 0o644}, Mtime: when, Data: content})
		return err
	case kind < 7:
		_, err := s.Install(dir, s.name(), volume.WholeFile{NewFile: volume.NewFile{Mode: syscall.S_IFLNK, Target: s.name()}, Mtime: when})
		return err
	case kind < 9:
		return s.Link(file, dir, s.name(), true)
	case kind < 12:
		return s.Rename(dir, s.name(), s.pick(syscall.S_IFDIR), s.name(), uint32(n(2)*unix.RENAME_EXCHANGE))
	case kind < 13:
		return s.RemoveAll(dir, s.name())
	case kind < 15: // a write sets no time
		return s.Write(file, int64(n(3)*blockSize/2), content)
	case kind < 16:
		return s.SetAttr(file, volume.Change{Size: new(int64(n(3) * blockSize))})
	case kind < 17:
		return s.SetAttr(either, []volume.Change{{Mtime: &when}, {Atime: &when}, {Mode: new(uint32(0o700))}, {UID: new(uint32(n(2)))}}[n(4)])
	case kind < 19:
		return s.SetXattr(either, volume.XattrChange{Name: "user." + s.name(), Value: [][]byte{nil, {}, {1}}[n(3)], KeepCtime: true})
	}
	return s.Recode(s.t.Context(), file, []codec.Codec{codec.LZW, codec.RDC}[n(2)], func(_, _ int64) {})
}

func TestDiffAgreesWithReadingBothTrees(t *testing.T) {
	t.Parallel()
	s := &shuffler{newFixture(t), rand.New(rand.NewPCG(*seed, 0))}
	trees := map[string]map[string]string{}
	for round := range *steps / 8 {
		for range 1 + s.random.IntN(8) {
			// The bare ones are refusals, such as of a name that is taken.
			if err := s.change(); err != nil && (errors.Unwrap(err) != nil || !errors.As(err, new(syscall.Errno))) {
				t.Fatal(err)
			}
		}
		names := slices.Sorted(maps.Keys(trees))
		live := s.describeTree("")
		for _, name := range names {
			s.expectDiff(name, "", naiveDiff(trees[name], live)...)
			other := names[s.random.IntN(len(names))]
			s.expectDiff(name, other, naiveDiff(trees[name], trees[other])...)
		}
		if name := fmt.Sprint(round); round%10 == 9 {
			saved, err := s.Restore(t.Context(), names[s.random.IntN(len(names))], func(int64) {})
			must(t, errors.Join(err, s.DeleteSnapshot(saved.Name)))
		} else {
			s.snapshot(name)
			trees[name] = live
		}
		if len(names) > 5 {
			victim := names[s.random.IntN(len(names))]
			must(t, s.DeleteSnapshot(victim))
			delete(trees, victim)
		}
		if round%50 == 49 {
			s.collect()
			s.reopen(volume.Options{})
		}
	}
}

func TestDiffFindsAChangeThatLeavesTheInodeAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.create("file", nil)
	must(t, f.SetXattr(id, volume.XattrChange{Name: "user.first", Value: []byte{}}))
	f.snapshot("s")
	must(t, f.SetXattr(id, volume.XattrChange{Name: "user.second", Value: []byte{}, KeepCtime: true}))
	f.expectDiff("s", "", "M /file")
}

func TestDiffPassesOverALongHistoryToTheNextFile(t *testing.T) {
	t.Parallel()
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 1))
	long, next := f.create("long", rows(random, miB)), f.create("next", []byte("old"))
	f.snapshot("s")
	must(t, errors.Join(f.Write(long, 0, rows(random, miB)), f.Write(next, 0, []byte("new"))))
	f.expectDiff("s", "", "M /long", "M /next")
}

func TestDiffFailsIfItsSnapshotIsDeletedMeanwhile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.snapshot("s")
	must(t, f.SetAttr(volume.Root, volume.Change{Mode: new(uint32(0o700))}))
	if err := f.Diff(t.Context(), "s", "", func(byte, string) error { return f.DeleteSnapshot("s") }); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("got %v", err)
	}
}
