package volume_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

var (
	seed  = flag.Uint64("seed", 1, "seed of the random workload")
	steps = flag.Int("steps", 1200, "its length")
)

// model is what the live tree and the snapshots should hold. Contents are never changed in place.
type model struct {
	*fixture
	random    *rand.Rand
	files     map[string][]byte
	snapshots map[string]map[string][]byte
}

func (m *model) pick() (name string, id volume.ID) {
	name = fmt.Sprint(m.random.IntN(4))
	attr, err := m.Lookup(volume.Root, name)
	must(m.t, err)
	return name, attr.ID
}

func (m *model) wrote(name string, offset int, data []byte) {
	content := slices.Concat(m.files[name], make([]byte, max(offset+len(data)-len(m.files[name]), 0)))
	copy(content[offset:], data)
	m.files[name] = content
}

func (m *model) write(name string, id volume.ID, offset int, data []byte) {
	if len(data) > 0 {
		must(m.t, m.Write(id, int64(offset), data))
		m.wrote(name, offset, data)
	}
}

func (m *model) anyOffset(name string) int { return m.random.IntN(len(m.files[name]) + 1) }

func (m *model) step(n int) {
	name, id := m.pick()
	other, otherID := m.pick()
	switch kind := m.random.IntN(100); {
	case kind < 40:
		data := rows(m.random, pageSize*(1+m.random.IntN(2)))
		if kind < 4 {
			clear(data)
		}
		m.write(name, id, m.anyOffset(name)/pageSize*pageSize, data)
	case kind < 48:
		m.write(name, id, m.anyOffset(name), rows(m.random, 1+m.random.IntN(30000)))
	case kind < 58: // an edited copy, perhaps onto itself
		at := m.anyOffset(other)
		source := m.files[other]
		edited := slices.Concat(source[:at/8], rows(m.random, m.random.IntN(500)), source[at/8:at], source[min(at+77, len(source)):])
		m.write(name, id, 0, edited[:min(len(edited), 2*miB)])
	case kind < 66 && name != other:
		from, to := m.anyOffset(other), min(m.anyOffset(name), miB)
		length := m.random.IntN(len(m.files[other]) - from + 1)
		if kind < 60 {
			to, length = to/blockSize*blockSize, len(m.files[other])-from
		}
		_, err := m.Copy(volume.Span{ID: id, Offset: int64(to)}, volume.Span{ID: otherID, Offset: int64(from)}, int64(length))
		must(m.t, err)
		m.wrote(name, to, m.files[other][from:from+length])
	case kind < 70:
		size := len(m.files[name]) - m.anyOffset(name)/8 + 5000
		must(m.t, m.SetAttr(id, volume.Change{Size: new(int64(size))}))
		m.files[name] = slices.Concat(m.files[name], make([]byte, 5000))[:size]
	case kind < 73:
		offset := m.anyOffset(name)
		length := 1 + m.random.IntN(40000)
		must(m.t, m.Fallocate(id, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(offset), int64(length)))
		m.wrote(name, offset, make([]byte, min(length, len(m.files[name])-offset)))
	case kind < 88:
		must(m.t, m.Flush(id))
	case kind < 90:
		must(m.t, m.Unlink(volume.Root, name))
		m.files[name] = rows(m.random, miB)
		m.create(name, m.files[name])
	case kind < 93:
		m.snapshot(fmt.Sprint("s", n))
		m.snapshots[fmt.Sprint("s", n)] = maps.Clone(m.files)
	case kind < 96 && len(m.snapshots) > 0:
		chosen := slices.Sorted(maps.Keys(m.snapshots))[m.random.IntN(len(m.snapshots))]
		if kind < 95 {
			must(m.t, m.DeleteSnapshot(chosen))
			delete(m.snapshots, chosen)
			break
		}
		saved, err := m.Restore(context.Background(), chosen, func(int64) {})
		must(m.t, err)
		m.snapshots[saved.Name], m.files = m.files, maps.Clone(m.snapshots[chosen])
	case kind == 96:
		must(m.t, m.Recode(context.Background(), id, []codec.Codec{codec.RDC, codec.RDC, codec.None}[m.random.IntN(3)], func(int64, int64) {}))
	case kind == 97:
		m.collect()
		m.verify()
	case kind == 98:
		m.reopen(volume.Options{})
	}
	offset := m.anyOffset(name)
	attr, err := m.Lookup(volume.Root, name)
	must(m.t, err)
	got := make([]byte, m.random.IntN(100000))
	count, err := m.Read(attr.ID, int64(min(offset, len(m.files[name]))), got)
	if want := m.files[name][offset:]; err != nil || !bytes.Equal(got[:count], want[:min(len(want), len(got))]) {
		m.t.Fatalf("step %d: %s reads wrong from byte %d: %v", n, name, offset, err)
	}
}

func (m *model) verify() {
	for name, content := range m.files {
		m.expect(name, content)
	}
	for snapshot, files := range m.snapshots {
		for name, content := range files {
			m.expect(".snapshots/"+snapshot+"/"+name, content)
		}
	}
	m.expectSound()
}

func TestPiecesMatchAModel(t *testing.T) {
	m := &model{newFixture(t), rand.New(rand.NewPCG(*seed, 1)), map[string][]byte{}, map[string]map[string][]byte{}}
	for n := range 4 {
		m.files[fmt.Sprint(n)] = rows(m.random, miB)
		m.create(fmt.Sprint(n), m.files[fmt.Sprint(n)])
	}
	for n := range *steps {
		m.step(n)
	}
	m.verify()
	for name := range m.snapshots {
		must(t, m.DeleteSnapshot(name))
	}
	for name := range m.files {
		must(t, m.Unlink(volume.Root, name))
	}
	if m.collect(); m.live() != 0 {
		t.Errorf("an empty volume has %d bytes of blocks", m.live())
	}
}
