package tarfile

import "iter"

// ChunkSize is how much of a file moves at a time.
const ChunkSize = 1 << 20

// Between returns the extent from start to end.
func Between(start, end int64) Extent { return Extent{Offset: start, Length: end - start} }

// Chunks yields the offsets and lengths of extents, cut at multiples of ChunkSize.
func Chunks(extents []Extent) iter.Seq2[int64, int64] {
	return func(yield func(offset, length int64) bool) {
		for _, e := range extents {
			for offset := e.Offset; offset < e.End(); {
				length := min(e.End()-offset, ChunkSize-offset%ChunkSize)
				if !yield(offset, length) {
					return
				}
				offset += length
			}
		}
	}
}
