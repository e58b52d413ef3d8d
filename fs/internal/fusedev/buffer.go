package fusedev

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	pageSize = 4096
	// A write's data follows its headers. It starts on a page, and so does a
	// read's, since the kernel copies a page at a time.
	requestStart = pageSize - requestHeaderSize - writeHeaderSize
	requestEnd   = requestStart + MaxRequest + pageSize
	bufferSize   = MaxRequest + 4*pageSize
	slabSize     = 16 << 20
)

// buffer holds a request and then its reply, which are never both large. It lies
// outside the heap, which the collector would let grow by a multiple of it.
type buffer []byte

func (b buffer) request() []byte { return b[requestStart:requestEnd] }

func (b buffer) replyTo(request []byte) []byte {
	pages := (requestStart + len(request) + replyHeaderSize + pageSize - 1) / pageSize
	return b[pages*pageSize-replyHeaderSize:]
}

// buffers hands out the one that was used last, which the processor still has cached.
type buffers struct {
	mu    sync.Mutex
	idle  []buffer
	slabs [][]byte
}

func (p *buffers) take() (buffer, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		if err := p.addSlab(); err != nil {
			return nil, err
		}
	}
	last := len(p.idle) - 1
	b := p.idle[last]
	p.idle = p.idle[:last]
	return b, nil
}

func (p *buffers) addSlab() error {
	slab, err := unix.Mmap(-1, 0, slabSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	_ = unix.Madvise(slab, unix.MADV_HUGEPAGE) // without them it is only slower
	p.slabs = append(p.slabs, slab)
	for ; len(slab) >= bufferSize; slab = slab[bufferSize:] {
		p.idle = append(p.idle, slab[:bufferSize:bufferSize])
	}
	return nil
}

func (p *buffers) give(b buffer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, b)
}

// free unmaps the buffers, none of which may be in use.
func (p *buffers) free() (err error) {
	for _, slab := range p.slabs {
		err = errors.Join(err, unix.Munmap(slab))
	}
	return err
}
