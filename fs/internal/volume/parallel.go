package volume

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// blocksPerWorker is the least work that pays for waking another core.
const blocksPerWorker = 8

// cores rations bulk work to one goroutine for each core. More would only
// preempt each other, and the holders of locks too.
type cores struct {
	taken chan struct{}
	queue bool // callers wait for a core, rather than go on without help
}

var (
	codingCores = cores{make(chan struct{}, runtime.NumCPU()), true}
	// A read may be waiting for the disk, and must not hold up the others.
	readingCores = cores{make(chan struct{}, runtime.NumCPU()), false}
)

func (c cores) give() { <-c.taken }

func (c cores) tryTake() bool {
	select {
	case c.taken <- struct{}{}:
		return true
	default:
		return false
	}
}

// forEach runs work for 0 to count-1, with help from the cores that are idle,
// and returns one of its errors. Little work runs at once.
func (c cores) forEach(count int, work func(i int) error) error {
	if count < 2*blocksPerWorker {
		for i := range count {
			if err := work(i); err != nil {
				return err
			}
		}
		return nil
	}
	var next atomic.Int32
	var failure atomic.Pointer[error]
	worker := func() {
		for i := int(next.Add(1)) - 1; i < count && failure.Load() == nil; i = int(next.Add(1)) - 1 {
			if err := work(i); err != nil {
				failure.Store(new(err))
			}
		}
	}
	if c.queue {
		c.taken <- struct{}{}
	}
	if c.queue || c.tryTake() {
		defer c.give()
	}
	var helpers sync.WaitGroup
	for n := 1; n < count/blocksPerWorker && c.tryTake(); n++ {
		helpers.Go(func() {
			defer c.give()
			worker()
		})
	}
	worker()
	helpers.Wait()
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}
