package segment

import (
	"sync"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

func TestReadersShareFewerFilesThanThereAreSegments(t *testing.T) {
	const segments = 20
	dir := disk.Dir{Path: t.TempDir()}
	for id := range ID(segments) {
		if err := dir.WriteFile(id.String(), []byte{0, byte(id)}); err != nil {
			t.Fatal(err)
		}
	}
	r := NewReader(dir, Secrets{}, func(ID) (crypt.Salt, error) { return crypt.Salt{}, nil })
	defer r.Close()
	r.maxFiles = 3
	var group sync.WaitGroup
	for step := range ID(4) {
		group.Go(func() {
			for n := range ID(500) {
				id, got := n*(2*step+1)%segments, make([]byte, 1)
				if _, err := r.Read(got, Place{id, 1}); err != nil || got[0] != byte(id) {
					t.Errorf("%v reads %v, %v", id, got, err)
					return
				}
			}
		})
	}
	group.Wait()
	if len(r.files) > r.maxFiles {
		t.Errorf("%d files are open", len(r.files))
	}
}
