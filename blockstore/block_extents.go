package blockstore

import (
	"fmt"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// Extent asks for the bytes of a block from Start on. Bytes past the block's
// end are zeros, and so is all of a block whose ID is 0.
type Extent struct {
	Block Ref
	Start int
	Data  []byte // to be filled; it ends within codec.BlockSize of the block's start
}

// extentBuffers are small enough to stay in a core's own cache.
type extentBuffers struct {
	records [8 * segment.MaxRecord]byte
	plain   [codec.BlockSize]byte
}

var extentBufferPool = sync.Pool{New: func() any { return new(extentBuffers) }}

// ReadExtents fills extents in order, and returns how many it has filled. It
// fails as ReadBlock does, and is faster: it fetches blocks that lie together at
// once, and decodes no further than it must.
func (v *View) ReadExtents(extents []Extent) (int, error) {
	buffers := extentBufferPool.Get().(*extentBuffers)
	defer extentBufferPool.Put(buffers)
	var fetched []byte
	for i, e := range extents {
		if e.Start < 0 || e.Start > codec.BlockSize-len(e.Data) {
			return i, fmt.Errorf("a block has no %d bytes from byte %d on", len(e.Data), e.Start)
		} else if e.Block.ID == 0 {
			clear(e.Data)
			continue
		}
		if len(fetched) == 0 {
			fetched = v.store.fetchNeighbours(buffers.records[:], extents[i:])
		}
		var record segment.Record
		if len(fetched) > 0 {
			record, fetched = fetched[:e.Block.Size], fetched[e.Block.Size:]
		}
		if err := v.fill(e, record, &buffers.plain); err != nil {
			return i, err
		}
	}
	return len(extents), nil
}

// fetchNeighbours reads the first records as far as their hints put them end to
// end. It returns them unverified, or nothing.
func (s *Store) fetchNeighbours(buffer []byte, extents []Extent) []byte {
	first, _ := extents[0].Block.hintedPlace()
	size := 0
	for _, e := range extents {
		place, hinted := e.Block.hintedPlace()
		if !hinted || place != (segment.Place{Segment: first.Segment, Offset: first.Offset + uint32(size)}) ||
			size+e.Block.Size > len(buffer) {
			break
		}
		size += e.Block.Size
	}
	if size == 0 || s.segments.Read(buffer[:size], first) != nil {
		return nil
	}
	return buffer[:size]
}

func (v *View) fill(e Extent, hinted segment.Record, scratch *[codec.BlockSize]byte) error {
	dst, whole := scratch[:], len(e.Data) == codec.BlockSize
	if whole {
		dst = e.Data
	}
	n, err := v.decode(dst, e.Block.ID, hinted, e.Start+len(e.Data))
	if !whole {
		n = copy(e.Data, dst[min(e.Start, n):n])
	}
	clear(e.Data[n:])
	return err
}
