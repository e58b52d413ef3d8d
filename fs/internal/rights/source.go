package rights

import (
	"sync"
	"sync/atomic"
)

// source says whose import is running. Root's reads its source as root. The
// owner's, which root's daemon may run too, must not.
var source struct {
	sync.Mutex
	isRoots atomic.Bool
}

// BeginImport sets the rights of ReadSource until end is called. While the
// process acts for another user, imports take turns.
func BeginImport(forRoot bool) (end func()) {
	if !process.switched.Load() {
		return func() {}
	}
	source.Lock()
	source.isRoots.Store(forRoot)
	return func() {
		source.isRoots.Store(false)
		source.Unlock()
	}
}

// ReadSource runs a system call on an import's source with the rights of whoever asked for the import.
func ReadSource(call func()) {
	if source.isRoots.Load() {
		AsRoot(call)
	} else {
		call()
	}
}
