package export

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/extract"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFileWithTooManyAttributesCostsOnlyThose(t *testing.T) {
	v, err := volume.Open(t.TempDir(), volume.Options{Create: true})
	must(t, err)
	defer func() { must(t, v.Close()) }()
	names := []string{"heavy", "later"}
	for _, name := range names {
		id, err := v.Install(volume.Root, name, volume.WholeFile{
			NewFile: volume.NewFile{Mode: syscall.S_IFREG | 0o644}, Data: []byte(name), Xattrs: map[string][]byte{"user.a": {1}},
		})
		must(t, err)
		// SetXattr would list all the earlier ones each time.
		for i := 0; i < 1100 && name == "heavy"; i++ {
			must(t, catalog.Update(v.Store(), func(tx *catalog.Tx) error {
				return tx.PutXattr(catalog.Ino(id), fmt.Sprintf("user.%04d", i), make([]byte, 64<<10))
			}))
		}
	}
	root, err := v.Attr(volume.Root)
	must(t, err)
	var archive bytes.Buffer
	var problems []error
	must(t, Tar(t.Context(), v, root, "", &archive, Options{Problem: func(_ string, err error) { problems = append(problems, err) }}))
	if len(problems) != 1 || !errors.Is(problems[0], ErrXattrsLeftOut) {
		t.Errorf("the export reports %v", problems)
	}

	dir, err := os.Open(t.TempDir())
	must(t, err)
	defer func() { must(t, dir.Close()) }()
	// The directory's filesystem may refuse attributes too.
	must(t, extract.Into(dir, &archive, func(*unix.Stat_t) error { return nil }, func(string, error) {}))
	for _, name := range names {
		if data, err := os.ReadFile(dir.Name() + "/" + name); string(data) != name {
			t.Errorf("%s holds %q: %v", name, data, err)
		}
	}
}
