package main

import (
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

const (
	memoryLimit = 240 << 20
	hugeHeap    = 160 << 20
)

// tuneRuntime suits the Go runtime to moving data, unless the environment does.
func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// A thread that waits for the disk keeps its processor for a while, which others need.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 4)
	}
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		preferHugePages()
		debug.SetGCPercent(400)
		debug.SetMemoryLimit(memoryLimit)
	}
}

// preferHugePages spares the heap most page faults, which in a virtual machine
// can each cost more than a request. The runtime has no setting for it, so this
// marks the addresses of an allocation that it never touches, and frees them for reuse.
func preferHugePages() {
	_ = unix.Madvise(make([]byte, hugeHeap), unix.MADV_HUGEPAGE) // without them it is only slower
	runtime.GC()
}
