package stream

import (
	"runtime"
	"sync"
)

// batchBlocks is enough work to make a goroutine worth starting.
const batchBlocks = 16

// A batch is some consecutive blocks that one goroutine codes or decodes.
type batch struct {
	plain, coded []byte
	offset       int64 // of coded in the stream, when decoding
	err          error // what follows the output
	done         sync.WaitGroup
}

// queue works on batches at once and returns them in order. Its goroutines never
// block, so none outlives its batch and an abandoned queue needs no cleanup.
type queue struct {
	running []*batch
	spare   []*batch
	depth   int
}

func newQueue() queue {
	// Twice the cores, so that they have work while the caller does I/O.
	return queue{depth: 2 * runtime.GOMAXPROCS(0)}
}

func (q *queue) full() bool  { return len(q.running) == q.depth }
func (q *queue) empty() bool { return len(q.running) == 0 }

// fresh returns an empty batch, whose buffers may be those of one that next returned.
func (q *queue) fresh() *batch {
	if len(q.spare) == 0 {
		return new(batch)
	}
	b := q.spare[len(q.spare)-1]
	q.spare = q.spare[:len(q.spare)-1]
	b.plain, b.coded, b.err = b.plain[:0], b.coded[:0], nil
	return b
}

func (q *queue) start(b *batch, work func(*batch)) {
	q.running = append(q.running, b)
	b.done.Go(func() { work(b) })
}

// next waits for the oldest batch, which is valid until the next call to fresh.
func (q *queue) next() *batch {
	b := q.running[0]
	q.running = append(q.running[:0], q.running[1:]...)
	b.done.Wait()
	q.spare = append(q.spare, b)
	return b
}
