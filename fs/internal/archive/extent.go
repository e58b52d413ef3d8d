package archive

import (
	"iter"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

// chunkSize is how much of a file moves at a time.
const chunkSize = 1 << 20

type extent = tarfile.Extent

func between(start, end int64) extent { return extent{Offset: start, Length: end - start} }

// chunksOf yields the offsets and lengths of extents, cut at multiples of chunkSize.
func chunksOf(extents []extent) iter.Seq2[int64, int64] {
	return func(yield func(offset, length int64) bool) {
		for _, e := range extents {
			for offset := e.Offset; offset < e.End(); {
				length := min(e.End()-offset, chunkSize-offset%chunkSize)
				if !yield(offset, length) {
					return
				}
				offset += length
			}
		}
	}
}
