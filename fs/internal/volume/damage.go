package volume

import (
	"fmt"
	"path"
	"slices"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

var errLost = fmt.Errorf("these bytes were lost earlier: %w", blockstore.ErrDamaged)

type damageReport struct {
	id    ID
	block int64
	cause error
}

// damageLog names damaged files off the path of the read, since finding a name can be slow.
type damageLog struct {
	mu      sync.Mutex
	queue   []damageReport
	running bool
	worker  sync.WaitGroup
}

const maxDamageReports = 64

func (d *damageLog) wait() { d.worker.Wait() }

func (v *Volume) reportDamage(id ID, block int64, cause error) {
	d := &v.damage
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.queue) == maxDamageReports || slices.ContainsFunc(d.queue, func(r damageReport) bool { return r.id == id }) {
		return
	}
	d.queue = append(d.queue, damageReport{id, block, cause})
	if !d.running {
		d.running = true
		d.worker.Go(v.logDamage)
	}
}

func (v *Volume) logDamage() {
	d := &v.damage
	d.mu.Lock()
	defer d.mu.Unlock()
	for ; len(d.queue) > 0; d.queue = d.queue[1:] {
		r := d.queue[0]
		d.mu.Unlock()
		v.log.Error("damaged block", "path", v.PathOf(r.id), "offset", r.block*blockSize, "error", r.cause)
		d.mu.Lock()
	}
	d.running = false
}

// PathOf names a file for a message.
func (v *Volume) PathOf(id ID) string {
	name := fmt.Sprintf("(inode %d)", id)
	// Failing that, the number has to do.
	_ = v.read(id, func(tree *catalog.Tree) error {
		name = tree.Paths([]catalog.Ino{id.ino()}, false)[id.ino()][0]
		all, err := tree.Snapshots()
		for _, snapshot := range catalog.Seeing(all, id.snapshot(), id.snapshot()+1) {
			name = path.Join("/", catalog.SnapshotsDir, snapshot.Name, name)
		}
		return err
	})
	return name
}
