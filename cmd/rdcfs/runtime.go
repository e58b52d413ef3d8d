package main

import (
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

const (
	memoryLimit = 220 << 20 // the requests' buffers come on top
	hugeHeap    = 160 << 20
)

// addProcessors keeps requests from waiting for a thread that is stuck on the
// disk, which holds its processor for a while.
func addProcessors() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 4)
	}
}

// tuneMemory suits the collector to moving data, unless the environment does.
func tuneMemory() {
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
