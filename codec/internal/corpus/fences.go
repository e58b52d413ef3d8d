package corpus

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// Fences is a pair of buffers between inaccessible pages, so that even assembly
// faults when it strays.
type Fences struct{ dst, src []byte }

// NewFences returns buffers of 64 KiB that last until the end of the test.
func NewFences(tb testing.TB) *Fences {
	tb.Helper()
	return &Fences{fenced(tb), fenced(tb)}
}

func fenced(tb testing.TB) []byte {
	const size = 64 << 10
	page := os.Getpagesize()
	all, err := unix.Mmap(-1, 0, size+2*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := unix.Munmap(all); err != nil {
			tb.Error(err)
		}
	})
	inner := all[page : page+size]
	if err := unix.Mprotect(inner, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		tb.Fatal(err)
	}
	return inner
}

// Place returns room bytes of dirty output and a copy of input. Both end at a
// fence, or both start at one.
func (f *Fences) Place(room int, input []byte, atEnd bool) (dst, src []byte) {
	dst, src = f.dst[:room], f.src[:len(input)]
	if atEnd {
		dst, src = f.dst[64<<10-room:], f.src[64<<10-len(input):]
	}
	for i := range dst {
		dst[i] = 0xA5
	}
	copy(src, input)
	return dst, src
}
