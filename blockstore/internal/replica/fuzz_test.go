package replica

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// The checksum is put right, as anyone who can write to the remote could.
func FuzzManifest(f *testing.F) {
	seed := &Manifest{
		Header:     Header{Store: strings.Repeat("a", 32), Number: 3},
		Checkpoint: Checkpoint{Seq: 1, Size: 3 * minPartSize, PartSize: minPartSize},
		Bundles:    []Bundle{{First: 2, Size: 100}},
	}
	if err := seed.Seal(nil); err != nil {
		f.Fatal(err)
	}
	f.Add(seed.stored[:len(seed.stored)-4])
	f.Fuzz(func(t *testing.T, text []byte) {
		m, err := Parse(binary.LittleEndian.AppendUint32(bytes.Clone(text), disk.Seed(0).Sum(text)), nil)
		if err != nil || m.Checkpoint.parts() > 1000 {
			return
		}
		for name, size := range m.JournalObjects() {
			if !ownName.MatchString(name) || size <= 0 || size > MaxPartSize {
				t.Errorf("the manifest names %q, of %d bytes", name, size)
			}
		}
	})
}

func FuzzBundleAndNames(f *testing.F) {
	f.Add(append(binary.LittleEndian.AppendUint64(make([]byte, 16), 3), "log"...))
	f.Add([]byte(SegmentName(4097, crypt.Salt{1}, 500)))
	f.Add([]byte(manifestName(17)))
	f.Fuzz(func(t *testing.T, data []byte) {
		size := 0
		err := eachStretch(data, func(_ uint64, offset int64, content []byte) error {
			if size += stretchHeaderSize + len(content); offset < 0 || offset > maxLogSize {
				t.Errorf("a stretch lies at %d", offset)
			}
			return nil
		})
		if err == nil && size != len(data) {
			t.Errorf("the stretches have %d of %d bytes", size, len(data))
		}
		name := string(data)
		if id := SegmentOf(name); id != 0 && !strings.HasPrefix(name, SegmentsFrom(id)) {
			t.Errorf("%q passes for segment %v", name, id)
		}
		if _, ok := manifestNumber(name); ok && !ownName.MatchString(name) {
			t.Errorf("%q passes for a manifest", name)
		}
	})
}
