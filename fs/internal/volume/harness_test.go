package volume_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/fsck"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const blockSize, pageSize, miB = codec.BlockSize, 4096, 1 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is an open volume, which must pass fsck when the test ends.
type fixture struct {
	*volume.Volume
	t    *testing.T
	path string
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, path: t.TempDir()}
	f.open(volume.Options{Create: true})
	t.Cleanup(func() {
		f.expectSound()
		must(t, f.Close())
	})
	return f
}

func (f *fixture) open(opts volume.Options) {
	var err error
	f.Volume, err = volume.Open(f.path, opts)
	must(f.t, err)
}

func (f *fixture) reopen(opts volume.Options) {
	must(f.t, f.Close())
	f.open(opts)
}

func (f *fixture) expectSound() {
	f.t.Helper()
	must(f.t, f.Sync())
	report, err := fsck.Run(context.Background(), f.Store(), fsck.Options{InUse: true})
	if err != nil || len(report.Findings)+len(report.Damaged) > 0 {
		f.t.Fatalf("fsck found %+v: %v", report, err)
	}
}

func (f *fixture) create(name string, data []byte) volume.ID {
	f.t.Helper()
	attr, err := f.Create(volume.Root, name, volume.NewFile{Mode: syscall.S_IFREG | 0o644})
	must(f.t, err)
	must(f.t, f.Write(attr.ID, 0, data))
	must(f.t, f.Flush(attr.ID))
	return attr.ID
}

func (f *fixture) expect(path string, want []byte) {
	f.t.Helper()
	attr, err := f.Resolve(path, false)
	must(f.t, err)
	got := bytes.Repeat([]byte{0xEE}, len(want)+1)
	n, err := f.Read(attr.ID, 0, got)
	if err != nil || !bytes.Equal(got[:n], want) {
		f.t.Fatalf("%s reads %d bytes that differ from the %d expected: %v", path, n, len(want), err)
	}
}

func (f *fixture) snapshot(name string) {
	f.t.Helper()
	_, err := f.CreateSnapshot(name)
	must(f.t, err)
}

func (f *fixture) collect() {
	f.t.Helper()
	must(f.t, f.Collect(context.Background(), nil))
}

func (f *fixture) live() int64 { return f.Store().Stats().LiveBytes }

// rows returns text that shrinks to about half, and does not repeat.
func rows(random *rand.Rand, size int) (text []byte) {
	for len(text) < size {
		text = fmt.Appendf(text, "INSERT INTO t VALUES (%d, '%x');\n", random.Uint32(), random.Uint64())
	}
	return text[:size]
}
