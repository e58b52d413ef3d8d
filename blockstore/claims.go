package blockstore

import (
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// claims keep two writers of a segment's files apart.
type claims struct {
	mu   sync.Mutex
	held map[segment.ID]chan struct{}
}

// take waits for a segment, and holds it until the returned function is called.
func (c *claims) take(id segment.ID) (release func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for other := c.held[id]; other != nil; other = c.held[id] {
		c.mu.Unlock()
		<-other
		c.mu.Lock()
	}
	if c.held == nil {
		c.held = map[segment.ID]chan struct{}{}
	}
	done := make(chan struct{})
	c.held[id] = done
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.held, id)
		close(done)
	}
}
