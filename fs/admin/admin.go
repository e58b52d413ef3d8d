// Package admin mounts volumes and maintains them. It is what the rdcfs command does.
//
// Where a function takes a volume, that is a mountpoint or the directory of a
// store. If the store is mounted, its daemon does the work; otherwise the
// calling process does. The result is the same.
//
// Root changes another user's store only after [ActAsOwners].
package admin

import (
	"context"
	"os"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/fusefs"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Watcher follows long work. Any function may be nil, and they are never
// called at the same time.
type Watcher struct {
	Progress func(Progress)
	// Notice gets each file that is passed over.
	Notice func(Notice)
	// Change gets each file that an import adds, changes or removes.
	Change func(Change)
}

// Notice says why a file was passed over.
type Notice struct {
	Path    string
	Message string
	Failed  bool // false if that was to be expected
}

// Change is a file that was added, changed or removed. Its path starts at the volume's root.
type Change struct {
	Kind ChangeKind
	Path string
}

// ChangeKind is the mark that stands before a path in a listing of changes.
type ChangeKind byte

// The kinds of change.
const (
	Added    ChangeKind = '+'
	Modified ChangeKind = 'M'
	Removed  ChangeKind = '-'
)

// job is what an operation works with, in the daemon or in the caller's process.
type job struct {
	ctx        context.Context
	volume     *volume.Volume // nil for an operation on an unmounted store alone
	store      *blockstore.Store
	storePath  string
	mountpoint string // empty if the volume is not mounted
	device     string // of the mount
	server     *fusefs.Server
	readers    *daemon  // of a restore
	file       *os.File // from the caller, or nil
	forRoot    bool     // the caller is root
	visit      *rights.Visit

	watchMu  sync.Mutex
	watcher  Watcher
	latestMu sync.Mutex
	latest   Progress
}

// awaitKernel returns when the volume has all that was written to its mount.
func (j *job) awaitKernel() error {
	if j.server == nil {
		return nil
	}
	return j.server.WriteBack()
}

func (j *job) notice(n Notice) {
	j.watchMu.Lock()
	defer j.watchMu.Unlock()
	if j.watcher.Notice != nil {
		j.watcher.Notice(n)
	}
}

func (j *job) change(c Change) {
	j.watchMu.Lock()
	defer j.watchMu.Unlock()
	if j.watcher.Change != nil {
		j.watcher.Change(c)
	}
}

func (j *job) problem(path string, err error) {
	j.notice(Notice{Path: path, Message: err.Error(), Failed: true})
}

func (j *job) skipped(path, reason string) { j.notice(Notice{Path: path, Message: reason}) }
