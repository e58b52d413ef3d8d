package sample

import (
	"errors"
	"io/fs"
	"iter"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// extent is a run of a file that is not a hole.
type extent struct{ offset, length int64 }

// extentsOf takes for data whatever it cannot show to be a hole.
func extentsOf(path string, info fs.FileInfo) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		offset, size := int64(0), info.Size()
		if file := openIfSparse(path, info); file != nil {
			defer file.Close() //nolint:errcheck // it is only read
			for offset < size {
				start, err := file.Seek(offset, unix.SEEK_DATA)
				if errors.Is(err, unix.ENXIO) || start >= size {
					return
				}
				end, endErr := file.Seek(start, unix.SEEK_HOLE)
				if err != nil || endErr != nil || end <= offset {
					break
				} else if offset = min(end, size); !yield(extent{start, offset - start}) {
					return
				}
			}
		}
		yield(extent{offset, size - offset})
	}
}

func openIfSparse(path string, info fs.FileInfo) *os.File {
	const sectorSize = 512
	if st, ok := info.Sys().(*syscall.Stat_t); !ok || st.Blocks*sectorSize >= info.Size() {
		return nil
	}
	file, _ := os.Open(path) // if this fails, so does reading a sample, which says why
	return file
}
