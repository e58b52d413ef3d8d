package journal

import (
	"bytes"
	"errors"
	"io"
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
