package journal

// Logs and checkpoints are series of frames. Numbers are little-endian.
//
//	0   magic   "RDC2"
//	4   uint64  sequence number
//	12  the salt of its writer
//	28  the salt of the writer of the entry before
//	44  uint32  length of the body
//	48  uint32  checksum of the body
//	52  uint32  checksum of the 52 bytes above
//	56  the body: a run of entries
//
// An encrypted store seals the body, with the first 44 bytes as context, under
// a key for the file's name and the writer's salt. A frame of format 1 starts
// with "RDCJ", and has no salts.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const (
	magicPrefix                     = "RDC"
	frameMagic, frameHeaderSize     = "RDC2", 56
	format1Magic, format1HeaderSize = "RDCJ", 24

	sumsSize = 12 // the length and the checksums, which end a header
)

// Position is a point in the history of one copy of a store. Each opening for
// writing has a salt of its own, so copies that go on separately part there.
type Position struct {
	Seq    uint64     `json:"seq"`
	Writer crypt.Salt `json:"writer"` // of entry Seq
}

type frame struct {
	Position
	follows crypt.Salt
	run     []byte
}

// framer writes and checks the frames of one file.
type framer struct {
	seed disk.Seed
	keys *crypt.Keys
	name string

	writer crypt.Salt // that cipher is for
	cipher *crypt.Cipher
}

func (f *framer) cipherOf(writer crypt.Salt) *crypt.Cipher {
	if f.cipher == nil || f.writer != writer {
		f.writer, f.cipher = writer, f.keys.Cipher("journal "+f.name, writer)
	}
	return f.cipher
}

func (f *framer) encode(at Position, follows crypt.Salt, entries []entry.Entry) []byte {
	buf := binary.LittleEndian.AppendUint64(append(make([]byte, 0, 512), frameMagic...), at.Seq)
	buf = append(append(buf, at.Writer[:]...), follows[:]...)
	if f.keys == nil {
		buf = entry.Append(buf[:frameHeaderSize], entries)
	} else {
		buf = f.cipherOf(at.Writer).Seal(buf[:frameHeaderSize], entry.Append(nil, entries), bytes.Clone(buf))
	}
	sums := buf[frameHeaderSize-sumsSize:]
	binary.LittleEndian.PutUint32(sums, uint32(len(buf)-frameHeaderSize))
	binary.LittleEndian.PutUint32(sums[4:], f.seed.Sum(buf[frameHeaderSize:]))
	binary.LittleEndian.PutUint32(sums[8:], f.seed.Sum(buf[:frameHeaderSize-4]))
	return buf
}

// headerIn returns the intact header that data starts with, or nil.
func (f *framer) headerIn(data []byte) []byte {
	size := frameHeaderSize
	if bytes.HasPrefix(data, []byte(format1Magic)) && f.keys == nil {
		size = format1HeaderSize
	} else if !bytes.HasPrefix(data, []byte(frameMagic)) {
		return nil
	}
	if len(data) < size || binary.LittleEndian.Uint32(data[size-4:]) != f.seed.Sum(data[:size-4]) {
		return nil
	}
	return data[:size]
}

func (f *framer) decode(header, body []byte) (decoded frame, intact bool) {
	context, sums := header[:len(header)-sumsSize], header[len(header)-sumsSize:]
	decoded = frame{Position: Position{Seq: binary.LittleEndian.Uint64(header[4:])}, run: body}
	if len(header) == frameHeaderSize {
		decoded.Writer, decoded.follows = crypt.Salt(header[12:]), crypt.Salt(header[28:])
	}
	if intact = binary.LittleEndian.Uint32(sums[4:]) == f.seed.Sum(body); intact && f.keys != nil {
		decoded.run, intact = f.cipherOf(decoded.Writer).Open(nil, body, context)
	}
	return decoded, intact
}

// pageReader is disk.File.ReadPastBadPages.
type pageReader func(p []byte, offset int64) (done, unreadable int, err error)

// frameReader yields the intact frames of a file and steps over all else.
// Whether anything is missing shows in the sequence numbers.
type frameReader struct {
	*framer
	readAt pageReader
	size   int64
	offset int64
	// blind says that the disk has failed to read some of what follows the last frame.
	blind bool
}

func (r *frameReader) read(p []byte, offset int64) ([]byte, error) {
	n, unreadable, err := r.readAt(p[:min(int64(len(p)), r.size-offset)], offset)
	r.blind = r.blind || unreadable > 0
	if errors.Is(err, io.EOF) {
		r.size, err = offset+int64(n), nil
	}
	return p[:n], err
}

// next returns io.EOF after the last intact frame.
func (r *frameReader) next() (frame, error) {
	for r.size-r.offset >= format1HeaderSize {
		header, err := r.read(make([]byte, frameHeaderSize), r.offset)
		if err != nil {
			return frame{}, err
		}
		var length int64
		if header = r.headerIn(header); header != nil {
			length = int64(binary.LittleEndian.Uint32(header[len(header)-sumsSize:]))
		}
		start := r.offset + int64(len(header))
		if header == nil || length > r.size-start {
			if err := r.skipToMagic(); err != nil {
				return frame{}, err
			}
			continue
		}
		body, err := r.read(make([]byte, length), start)
		if err != nil {
			return frame{}, err
		}
		r.offset = start + length
		if f, intact := r.decode(header, body); intact {
			r.blind = false
			return f, nil
		}
	}
	return frame{}, io.EOF
}

func (r *frameReader) skipToMagic() error {
	buffer := make([]byte, disk.PageSize)
	for r.offset++; r.size-r.offset >= format1HeaderSize; {
		window, err := r.read(buffer, r.offset)
		if err != nil {
			return err
		}
		if i := bytes.Index(window, []byte(magicPrefix)); i >= 0 {
			r.offset += int64(i)
			return nil
		}
		r.offset += int64(max(len(window)-len(magicPrefix), 1))
	}
	return nil
}
