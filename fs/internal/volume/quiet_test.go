package volume_test

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// sync(1) does not reach a FUSE daemon, so this is all that stands behind it.
// The clock is the test's own, and stands still while the disk works.
func TestWritesAreCommittedSoonAfterTheyStop(t *testing.T) {
	const files = 50
	store, copied := filepath.Join(t.TempDir(), "store"), filepath.Join(t.TempDir(), "copy")
	synctest.Test(t, func(t *testing.T) {
		v, err := volume.Open(store, volume.Options{Create: true})
		must(t, err)
		defer func() { must(t, v.Close()) }()
		for i := range files {
			attr, err := v.Create(volume.Root, fmt.Sprint(i), volume.NewFile{Mode: syscall.S_IFREG | 0o644})
			must(t, err)
			must(t, v.Write(attr.ID, 0, fmt.Append(nil, "file ", i)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(250 * time.Millisecond)
		synctest.Wait()
		must(t, os.CopyFS(copied, os.DirFS(store)))
	})
	v, err := volume.Open(copied, volume.Options{})
	must(t, err)
	defer func() { must(t, v.Close()) }()
	for i := range files {
		attr, err := v.Lookup(volume.Root, fmt.Sprint(i))
		must(t, err)
		data := make([]byte, attr.Size)
		if _, err := v.Read(attr.ID, 0, data); err != nil || string(data) != fmt.Sprint("file ", i) {
			t.Errorf("file %d holds %q: %v", i, data, err)
		}
	}
}
