package volume

import (
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// snapshotList spares each lookup of a snapshot a walk through all of them.
type snapshotList struct {
	mu      sync.Mutex
	version catalog.SnapshotsVersion
	all     []catalog.Snapshot
	byName  map[string]int
}

// load brings the list to what a tree has. It needs mu.
func (l *snapshotList) load(tree *catalog.Tree) error {
	state, err := tree.ReadState()
	version := state.SnapshotsVersion()
	if err != nil || l.byName != nil && version == l.version {
		return err
	}
	if l.byName == nil || version.Deleted != l.version.Deleted || version.Newest < l.version.Newest {
		l.version, l.all, l.byName = catalog.SnapshotsVersion{Deleted: version.Deleted}, nil, map[string]int{}
	}
	added, err := tree.SnapshotsAfter(l.version.Newest)
	if err != nil {
		return err
	}
	for _, snapshot := range added {
		l.byName[snapshot.Name], l.all = len(l.all), append(l.all, snapshot)
	}
	l.version = version
	return nil
}

// list returns a tree's snapshots, oldest first, which must not be changed.
func (l *snapshotList) list(tree *catalog.Tree) ([]catalog.Snapshot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.load(tree)
	return l.all[:len(l.all):len(l.all)], err
}

// find returns ENOENT if no snapshot has the name. In a transaction, it must
// come before any change to the snapshots.
func (l *snapshotList) find(tree *catalog.Tree, name string) (catalog.Snapshot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.load(tree); err != nil {
		return catalog.Snapshot{}, err
	}
	if i, ok := l.byName[name]; ok {
		return l.all[i], nil
	}
	return catalog.Snapshot{}, syscall.ENOENT
}
