// Package faultfs lays a filesystem over a directory that passes each operation
// on, unless a hook fails it or holds it up. It sees what a program does through
// any library, and through mmap.
package faultfs

import (
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Op is an operation that is about to happen.
type Op struct {
	Name   string // such as "write"
	Path   string // from the top of the directory
	thread uint32
}

// Verdict is what becomes of an operation.
type Verdict int

// The verdicts.
const (
	Pass      Verdict = iota
	Fail              // with EIO, and without effect
	FailAfter         // with EIO, after it has taken effect
)

// Hook decides on each operation, and may take its time. Calls overlap.
type Hook func(Op) Verdict

// Abandoned reports whether the caller is being killed. A hook that waits should
// then return, as a network filesystem does, or the caller cannot die.
func (op Op) Abandoned() bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", op.thread)) // the kernel's own requests have no thread
	_, rest, _ := strings.Cut(string(status), "SigPnd:\t")
	mask, _, _ := strings.Cut(rest, "\n")
	pending, _ := strconv.ParseUint(mask, 16, 64)
	return pending&(1<<(unix.SIGKILL-1)) != 0
}

const maxTransfer = 128 << 10

// FS is a mounted filesystem. The process that serves it must not use it.
type FS struct {
	dir     string
	beneath *os.File
}

// Mount covers dir. It needs root.
func Mount(dir string, hook Hook) (*FS, error) {
	beneath, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	// The descriptor still leads to the directory once that is covered.
	root, err := fs.NewLoopbackRoot(fmt.Sprintf("/proc/self/fd/%d", beneath.Fd()))
	if err != nil {
		return nil, err
	}
	// go-fuse would let children inherit the device. One that waited for an answer
	// would then keep the connection open after this process, and never die.
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("open", err)
	}
	options := fmt.Sprintf("fd=%d,rootmode=40000,user_id=0,group_id=0,max_read=%d", device, maxTransfer)
	if err := unix.Mount("faultfs", dir, "fuse.faultfs", 0, options); err != nil {
		return nil, os.NewSyscallError("mount", err)
	}
	hooked := newHooked(fs.NewNodeFS(root, &fs.Options{NullPermissions: true}), hook)
	server, err := fuse.NewServer(hooked, fmt.Sprint("/dev/fd/", device), &fuse.MountOptions{
		MaxWrite: maxTransfer, DisableReadDirPlus: true, DisableSplice: true,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH, Logger: log.New(io.Discard, "", 0),
	})
	if err != nil {
		return nil, err
	}
	go server.Serve()
	return &FS{dir, beneath}, server.WaitMount()
}

// Unmount cuts off whoever still uses the filesystem.
func (f *FS) Unmount() error {
	if err := unix.Unmount(f.dir, unix.MNT_FORCE|unix.MNT_DETACH); err != nil {
		return os.NewSyscallError("umount", err)
	}
	return f.beneath.Close()
}
