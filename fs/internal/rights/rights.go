// Package rights has root use another user's store as that user. The owner can
// turn any name in a store into a link, and so only the kernel can tell what
// the owner may write. A store works in many goroutines, some of them badger's,
// so the whole process changes its effective user.
package rights

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// process is whom a process of root's acts for, once it may change that.
var process struct {
	sync.RWMutex
	maySwitch atomic.Bool
	switched  atomic.Bool
	visits    int
	now, root identity
}

// AllowSwitching lets Open change the process's effective user.
func AllowSwitching() { process.maySwitch.Store(true) }

// IsRoot reports whether the process is root's, whomever it acts for.
func IsRoot() bool { return process.switched.Load() || os.Geteuid() == 0 }

type identity struct {
	uid, gid int
	groups   []int
}

// ownerOf returns the owner of a store, with no group that the owner lacks.
func ownerOf(store *unix.Stat_t) identity {
	const noGroup = 65534
	owner := identity{uid: int(store.Uid), gid: cmp.Or(int(store.Gid), noGroup)}
	account, err := user.LookupId(strconv.Itoa(owner.uid))
	if err != nil {
		return owner
	}
	if gid, err := strconv.Atoi(account.Gid); err == nil {
		owner.gid = gid
	}
	groups, _ := account.GroupIds() // without them the rights are only fewer
	for _, group := range groups {
		if gid, err := strconv.Atoi(group); err == nil {
			owner.groups = append(owner.groups, gid)
		}
	}
	return owner
}

// assume needs a process whose real or saved user is root.
func (id identity) assume() error {
	if err := syscall.Seteuid(0); err != nil {
		return err
	}
	if err := syscall.Setgroups(id.groups); err != nil {
		return err
	}
	if err := syscall.Setegid(id.gid); err != nil {
		return err
	}
	return syscall.Seteuid(id.uid)
}

// actFor makes the process act for a store's owner, who may be root, until stopActing.
func actFor(store *unix.Stat_t) (err error) {
	process.Lock()
	defer process.Unlock()
	switch {
	case process.visits > 0 && process.now.uid != int(store.Uid):
		return fmt.Errorf("this process has a store of user %d open, and acts for one user at a time", process.now.uid)
	case process.visits == 0 && store.Uid == 0:
		process.now = identity{}
	case process.visits == 0:
		process.now, process.root = ownerOf(store), identity{gid: os.Getegid()}
		if process.root.groups, err = os.Getgroups(); err != nil {
			return err
		}
		process.switched.Store(true)
		if err := process.now.assume(); err != nil {
			return errors.Join(fmt.Errorf("cannot act as its owner, user %d: %w", store.Uid, err), switchBack())
		}
	}
	process.visits++
	return nil
}

func stopActing() error {
	process.Lock()
	defer process.Unlock()
	if process.visits--; process.visits > 0 || !process.switched.Load() {
		return nil
	}
	return switchBack()
}

func switchBack() error {
	defer process.switched.Store(false)
	return process.root.assume()
}

// AsRoot runs fn with the process's own rights, while other goroutines go on as
// the store's owner. fn must not write to the store.
func AsRoot(fn func()) {
	if !process.switched.Load() {
		fn()
		return
	}
	process.RLock()
	defer process.RUnlock()
	if os.Geteuid() == 0 { // the call is nested, or the store has just been closed
		fn()
		return
	}
	runtime.LockOSThread()
	setThreadID(unix.SYS_SETRESUID, 0)
	setThreadID(unix.SYS_SETRESGID, process.root.gid)
	defer func() {
		setThreadID(unix.SYS_SETRESGID, process.now.gid)
		setThreadID(unix.SYS_SETRESUID, process.now.uid)
		runtime.UnlockOSThread()
	}()
	fn()
}

// setThreadID sets an effective id of this thread alone. To go on with the wrong one would be worse than to crash.
func setThreadID(call uintptr, id int) {
	const keep = ^uintptr(0)
	if _, _, errno := unix.RawSyscall(call, keep, uintptr(id), keep); errno != 0 {
		panic(fmt.Errorf("changing a thread's rights: %w", errno))
	}
}
