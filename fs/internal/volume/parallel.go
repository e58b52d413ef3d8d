package volume

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// blocksPerWorker is the least work that pays for waking another core.
const blocksPerWorker = 8

// job is work for each of 0 to count-1, which any number of goroutines can share.
type job struct {
	count   int
	work    func(i int) error
	next    atomic.Int32
	left    sync.WaitGroup
	failure atomic.Pointer[error]
}

func newJob(count int, work func(i int) error) *job {
	j := &job{count: count, work: work}
	j.left.Add(count)
	return j
}

// help returns when all of the work has been taken.
func (j *job) help() {
	for i := int(j.next.Add(1)) - 1; i < j.count; i = int(j.next.Add(1)) - 1 {
		if j.failure.Load() == nil {
			if err := j.work(i); err != nil {
				j.failure.Store(new(err))
			}
		}
		j.left.Done()
	}
}

// wait returns when all of the work is done, with one of its errors.
func (j *job) wait() error {
	j.left.Wait()
	if err := j.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// crew does jobs in order, with a goroutine for each core. More would only
// preempt each other, and the holders of locks too. They go from job to job
// without sleeping, since the kernel often wakes two threads on one core.
type crew struct {
	mu      sync.Mutex
	jobs    []*job
	workers int
}

var coders crew

// start queues a job. The caller does little work itself, at once.
func (c *crew) start(count int, work func(i int) error) *job {
	j := newJob(count, work)
	if count < 2*blocksPerWorker {
		j.help()
		return j
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.jobs = append(c.jobs, j)
	for n := 0; n < j.count && c.workers < runtime.NumCPU(); n += blocksPerWorker {
		c.workers++
		go c.work()
	}
	return j
}

func (c *crew) work() {
	for j := c.after(nil); j != nil; j = c.after(j) {
		j.help()
	}
}

// after returns the next job for a worker, or dismisses it with nil.
func (c *crew) after(taken *job) *job {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.jobs) > 0 && c.jobs[0] == taken {
		c.jobs[0], c.jobs = nil, c.jobs[1:]
	}
	if len(c.jobs) == 0 {
		c.workers--
		return nil
	}
	return c.jobs[0]
}

// busyReaders counts the goroutines that are decoding large reads.
var busyReaders atomic.Int32

// withIdleCores does a job with help from the cores that no other read is
// using. It never queues: a read may be waiting for the disk, and must not hold
// up the others.
func withIdleCores(count int, work func(i int) error) error {
	if count == 1 {
		return work(0)
	}
	j := newJob(count, work)
	help := func() {
		defer busyReaders.Add(-1)
		j.help()
	}
	idle := runtime.NumCPU() - int(busyReaders.Add(1))
	for range min(idle, count-1) {
		busyReaders.Add(1)
		go help()
	}
	help()
	return j.wait()
}
