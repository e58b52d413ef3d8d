package archive

import "iter"

// chunkSize is how much of a file moves at a time.
const chunkSize = 1 << 20

// extent is a run of a file that is not a hole.
type extent struct{ offset, length int64 }

func (e extent) end() int64 { return e.offset + e.length }

func totalLength(extents []extent) (total int64) {
	for _, e := range extents {
		total += e.length
	}
	return total
}

// chunksOf yields the offsets and lengths of extents, cut at multiples of chunkSize.
func chunksOf(extents []extent) iter.Seq2[int64, int64] {
	return func(yield func(offset, length int64) bool) {
		for _, e := range extents {
			for offset := e.offset; offset < e.end(); {
				length := min(e.end()-offset, chunkSize-offset%chunkSize)
				if !yield(offset, length) {
					return
				}
				offset += length
			}
		}
	}
}
