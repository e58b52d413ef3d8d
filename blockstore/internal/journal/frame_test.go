package journal

import (
	"bytes"
	"errors"
	"io"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

// Whatever comes before a frame, the reader ends, and makes up no frame.
func FuzzFrameReader(f *testing.F) {
	const seed = 7
	last := encodeFrame(seed, frame{seq: 2, entries: []entry.Entry{{Key: "k", Value: []byte("v")}}})
	f.Add([]byte("RDCJ and no frame"))
	f.Add(encodeFrame(seed+1, frame{seq: 1}))
	f.Add(last[:frameHeaderSize+2])
	f.Fuzz(func(t *testing.T, junk []byte) {
		file := append(bytes.Clone(junk), last...)
		reader := frameReader{file: bytes.NewReader(file), size: int64(len(file)), seed: seed}
		frames := 0
		for ; ; frames++ {
			found, err := reader.next()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil || !bytes.Contains(file, encodeFrame(seed, found)) {
				t.Fatalf("read %+v: %v", found, err)
			}
		}
		if frames == 0 && !bytes.Contains(junk, []byte(frameMagic)) {
			t.Error("the intact frame was not found")
		}
	})
}

type badSector struct{ *bytes.Reader }

func (r badSector) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 8192 && offset+int64(len(p)) > 4096 {
		return 0, syscall.EIO
	}
	return r.Reader.ReadAt(p, offset)
}

func TestFramesBeyondABadSectorAreRead(t *testing.T) {
	var file []byte
	for seq := range uint64(5) {
		file = append(file, encodeFrame(1, frame{seq: seq, entries: []entry.Entry{{Key: "k", Value: bytes.Repeat([]byte("v"), 3000)}}})...)
	}
	reader := frameReader{file: pastBadSectors{badSector{bytes.NewReader(file)}}, size: int64(len(file)), seed: 1}
	for _, want := range []uint64{0, 3, 4} {
		if f, err := reader.next(); err != nil || f.seq != want {
			t.Fatalf("got frame %d and %v, want frame %d", f.seq, err, want)
		}
	}
}
