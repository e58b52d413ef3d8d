package journal

// Logs and checkpoints are series of frames. Numbers are little-endian.
//
//	0   magic      "RDCJ"
//	4   uint64     sequence number
//	12  uint32     length of the run
//	16  uint32     checksum of the run
//	20  uint32     checksum of the 20 bytes above
//	24  run of entries

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
)

const (
	frameMagic      = "RDCJ"
	frameHeaderSize = 24
)

type frame struct {
	seq     uint64
	entries []entry.Entry
}

func encodeFrame(seed disk.Seed, f frame) []byte {
	buf := entry.Append(make([]byte, frameHeaderSize, 512), f.entries)
	copy(buf, frameMagic)
	binary.LittleEndian.PutUint64(buf[4:], f.seq)
	binary.LittleEndian.PutUint32(buf[12:], uint32(len(buf)-frameHeaderSize))
	binary.LittleEndian.PutUint32(buf[16:], seed.Sum(buf[frameHeaderSize:]))
	binary.LittleEndian.PutUint32(buf[20:], seed.Sum(buf[:20]))
	return buf
}

// frameReader yields the intact frames of a file and steps over all else.
// Whether anything is missing shows in the sequence numbers.
type frameReader struct {
	file   io.ReaderAt
	size   int64
	seed   disk.Seed
	offset int64
}

// next returns io.EOF after the last intact frame.
func (r *frameReader) next() (frame, error) {
	for r.size-r.offset >= frameHeaderSize {
		var header [frameHeaderSize]byte
		if _, err := r.file.ReadAt(header[:], r.offset); err != nil {
			return frame{}, err
		}
		length := int64(binary.LittleEndian.Uint32(header[12:]))
		if string(header[:4]) != frameMagic || binary.LittleEndian.Uint32(header[20:]) != r.seed.Sum(header[:20]) ||
			length > r.size-r.offset-frameHeaderSize {
			if err := r.skipToMagic(); err != nil {
				return frame{}, err
			}
			continue
		}
		run := make([]byte, length)
		if _, err := r.file.ReadAt(run, r.offset+frameHeaderSize); err != nil && length > 0 {
			return frame{}, err
		}
		r.offset += frameHeaderSize + length
		if binary.LittleEndian.Uint32(header[16:]) != r.seed.Sum(run) {
			continue
		}
		if entries, err := entry.Parse(run); err == nil {
			return frame{seq: binary.LittleEndian.Uint64(header[4:]), entries: entries}, nil
		}
	}
	return frame{}, io.EOF
}

func (r *frameReader) skipToMagic() error {
	window := make([]byte, 4096)
	for r.offset++; r.size-r.offset >= frameHeaderSize; {
		n, err := r.file.ReadAt(window, r.offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if i := bytes.Index(window[:n], []byte(frameMagic)); i >= 0 {
			r.offset += int64(i)
			return nil
		}
		r.offset += int64(max(n-len(frameMagic), 1))
	}
	return nil
}

// pastBadSectors reads zeros where the disk fails, which no frame's checksum passes.
type pastBadSectors struct{ file io.ReaderAt }

func (r pastBadSectors) ReadAt(p []byte, offset int64) (int, error) {
	const sector = 4096
	done, err := r.file.ReadAt(p, offset)
	if !errors.Is(err, syscall.EIO) {
		return done, err
	}
	for done, err = 0, nil; done < len(p) && err == nil; {
		at := offset + int64(done)
		part := p[done:min(len(p), done+int(sector-at%sector))]
		var n int
		if n, err = r.file.ReadAt(part, at); errors.Is(err, syscall.EIO) {
			clear(part)
			n, err = len(part), nil
		}
		done += n
	}
	return done, err
}
