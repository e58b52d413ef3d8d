package admin

import (
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// ActAsOwners lets a process of root's change stores that other users own.
// While this package has such a store open, the owner is the effective user of
// the whole process, and stores of other owners are refused.
//
// Without it, root may only read such a store, or reach it through its daemon.
func ActAsOwners() { rights.AllowSwitching() }

// impliedFlags keeps a mount from granting what its store's disk or modes would not.
// Whoever can write to a store can put any file in it.
func impliedFlags(store string) (flags uintptr) {
	var host unix.Statfs_t
	if unix.Statfs(store, &host) != nil || othersMayWrite(store) {
		return unix.MS_NOSUID | unix.MS_NODEV
	}
	if host.Flags&unix.ST_NOSUID != 0 {
		flags |= unix.MS_NOSUID
	}
	if host.Flags&unix.ST_NODEV != 0 {
		flags |= unix.MS_NODEV
	}
	return flags
}

// othersMayWrite reports whether a store, or what lies at its top, is open to anyone but root.
func othersMayWrite(store string) bool {
	var st unix.Stat_t
	isOpen := func() bool { return st.Uid != 0 || st.Mode&0o022 != 0 }
	if unix.Stat(store, &st) != nil || isOpen() {
		return true
	} else if st.Mode&0o011 == 0 {
		return false // nobody else gets any further
	}
	entries, err := os.ReadDir(store)
	return err != nil || slices.ContainsFunc(entries, func(e os.DirEntry) bool {
		return unix.Stat(store+"/"+e.Name(), &st) == nil && isOpen()
	})
}
