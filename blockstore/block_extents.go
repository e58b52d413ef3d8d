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
	opened  segment.Buffer
	plain   [codec.BlockSize]byte
	located [64]Extent
}

var extentBufferPool = sync.Pool{New: func() any { return new(extentBuffers) }}

// ReadExtents fills extents in order, and returns how many it has filled. It
// fails as ReadBlock does, and is faster: it fetches blocks that lie together at
// once, and decodes no further than it must.
func (v *View) ReadExtents(extents []Extent) (int, error) {
	buffers := extentBufferPool.Get().(*extentBuffers)
	defer extentBufferPool.Put(buffers)
	var fetched run
	// ahead is the extents to come, with their blocks' true places once a hint has proved stale.
	ahead, stale := extents, false
	for i, e := range extents {
		if e.Start < 0 || e.Start > codec.BlockSize-len(e.Data) {
			return i, fmt.Errorf("a block has no %d bytes from byte %d on", len(e.Data), e.Start)
		}
		if len(ahead) == 0 {
			ahead, stale = extents[i:], false
		}
		var record segment.Record
		for e.Block.ID != 0 {
			if len(fetched.records) == 0 {
				fetched = v.fetchNeighbours(buffers.records[:], ahead)
			}
			if record = fetched.take(ahead[0].Block, &buffers.opened); record != nil || stale || len(ahead) == 1 {
				break
			}
			ahead, stale, fetched = v.locate(buffers.located[:0], ahead), true, run{}
		}
		if ahead = ahead[1:]; e.Block.ID == 0 {
			clear(e.Data)
		} else if err := v.fill(e, record, &buffers.plain); err != nil {
			return i, err
		}
	}
	return len(extents), nil
}

// locate appends extents to dst, as far as it has room, with the places that the
// index gives. Blocks that compaction has moved are then still fetched together.
func (v *View) locate(dst, extents []Extent) []Extent {
	for _, e := range extents[:min(len(extents), cap(dst))] {
		var ref Ref
		if r, exists, _ := readBlockRecord(v.index, e.Block.ID); exists { // an error shows when it is decoded
			ref = r.ref(e.Block.ID)
		}
		dst = append(dst, Extent{Block: ref})
	}
	return dst
}

// run is stored records that lie end to end, unchecked.
type run struct {
	records []byte
	guard   segment.Guard
}

// take returns the first record if it is that of ref and intact, or else nil.
func (r *run) take(ref Ref, scratch *segment.Buffer) segment.Record {
	if len(r.records) == 0 {
		return nil
	}
	record := r.guard.Open(r.records[:ref.Size], scratch)
	if r.records = r.records[ref.Size:]; record == nil || record.ID() != uint64(ref.ID) {
		return nil
	}
	return record
}

// fetchNeighbours reads the first records as far as their hints put them end to end.
func (v *View) fetchNeighbours(buffer []byte, extents []Extent) run {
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
	if size == 0 {
		return run{}
	}
	guard, err := v.readStored(buffer[:size], first)
	if err != nil {
		return run{}
	}
	return run{records: buffer[:size], guard: guard}
}

func (v *View) fill(e Extent, record segment.Record, scratch *[codec.BlockSize]byte) error {
	dst, whole := scratch[:], len(e.Data) == codec.BlockSize
	if whole {
		dst = e.Data
	}
	n, err := v.decode(dst, e.Block.ID, record, e.Start+len(e.Data))
	if !whole {
		n = copy(e.Data, dst[min(e.Start, n):n])
	}
	clear(e.Data[n:])
	return err
}
