package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

var sample = []entry.Entry{{Key: "k", Value: bytes.Repeat([]byte("v"), 3000)}}

// readerOf reads zeros in place of one page, unless that is negative.
func readerOf(f *framer, file []byte, badPage int64) *frameReader {
	return &frameReader{framer: f, size: int64(len(file)), readAt: func(p []byte, offset int64) (n, unreadable int, err error) {
		n = copy(p, file[offset:])
		for i := range p {
			if (offset+int64(i))/4096 == badPage {
				p[i], unreadable = 0, 1
			}
		}
		return n, unreadable, nil
	}}
}

// Whatever comes before a frame, the reader ends, and makes up no frame.
func FuzzFrameReader(f *testing.F) {
	plain := &framer{seed: 7}
	last := plain.encode(Position{Seq: 2}, crypt.Salt{}, sample)
	f.Add([]byte("RDCJ and no frame"))
	f.Add((&framer{seed: 8}).encode(Position{Seq: 1}, crypt.Salt{}, nil))
	f.Add(last[:frameHeaderSize+2])
	f.Fuzz(func(t *testing.T, junk []byte) {
		head := binary.LittleEndian.AppendUint32(bytes.Clone(junk), plain.seed.Sum(junk))
		if at := parseHead(plain.seed, head); at.Seq != 0 && at.Seq != binary.LittleEndian.Uint64(junk) {
			t.Errorf("%x is the head %+v", head, at)
		}
		file := append(bytes.Clone(junk), last...)
		reader, frames := readerOf(plain, file, -1), 0
		for ; ; frames++ {
			found, err := reader.next()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil || !bytes.Contains(file, found.run) {
				t.Fatalf("read %+v: %v", found, err)
			}
		}
		if frames == 0 && !bytes.Contains(junk, []byte(magicPrefix)) {
			t.Error("the intact frame was not found")
		}
	})
}

func TestFramesBeyondABadSectorAreRead(t *testing.T) {
	var file []byte
	plain := &framer{seed: 1}
	for seq := range uint64(5) {
		file = append(file, plain.encode(Position{Seq: seq}, crypt.Salt{}, sample)...)
	}
	reader := readerOf(plain, file, 1)
	for _, want := range []uint64{0, 3, 4} {
		if f, err := reader.next(); err != nil || f.Seq != want || reader.blind {
			t.Fatalf("got frame %d and %v, want frame %d", f.Seq, err, want)
		}
	}
}

func TestSealedFrameCannotBeChangedEvenWithItsChecksums(t *testing.T) {
	keys := crypt.NewKeys("store")
	sealed := &framer{seed: 1, keys: keys, name: "a.log"}
	intact := sealed.encode(Position{Seq: 5, Writer: crypt.Salt{1}}, crypt.Salt{2}, sample)
	passes := func(f *framer, file []byte) bool {
		_, err := readerOf(f, file, -1).next()
		return err == nil
	}
	if !passes(sealed, intact) || passes(&framer{seed: 1, keys: keys, name: "b.log"}, intact) {
		t.Error("a frame must pass in its own file, and in no other")
	}
	if passes(sealed, (&framer{seed: 1}).encode(Position{Seq: 5}, crypt.Salt{}, sample)) {
		t.Error("a plain frame passes")
	}
	for at := range frameHeaderSize + 100 {
		forged := bytes.Clone(intact)
		forged[at] ^= 1
		binary.LittleEndian.PutUint32(forged[48:], sealed.seed.Sum(forged[frameHeaderSize:]))
		binary.LittleEndian.PutUint32(forged[52:], sealed.seed.Sum(forged[:52]))
		if !bytes.Equal(forged, intact) && passes(sealed, forged) {
			t.Errorf("byte %d changes unnoticed", at)
		}
	}
}
