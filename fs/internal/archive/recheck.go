package archive

import (
	"bytes"
	"errors"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// errSame ends the storing of a file that the volume has already.
var errSame = errors.New("the volume has the same content")

// recheck compares a source with the volume's copy, and writes only once they
// differ. A stream cannot be read twice, so what agreed until then comes from that copy.
type recheck struct {
	v      readable
	old    volume.ID
	write  sink
	buffer []byte

	differs bool
	agreed  []tarfile.Extent
	digest  xxhash.Digest // of what agreed
	end     int64
}

// unlessSame is fill, but fails with errSame if old reads as all that it gives.
func (im *importer) unlessSame(old *volume.Attr, m *metadata, fill filler) filler {
	return func(write sink) error {
		buffer := installBuffers.Get().(*[volume.MaxInstall]byte)
		defer installBuffers.Put(buffer)
		r := recheck{v: im.v, old: old.ID, write: write, buffer: buffer[:tarfile.ChunkSize]}
		r.digest.Reset()
		err := fill(func(offset int64, data []byte) error {
			if err := im.ctx.Err(); err != nil {
				return err
			}
			return r.take(offset, data)
		})
		switch {
		case err != nil || r.differs:
			return err
		case m.sameContent(old) && r.isBlank(r.end, m.size):
			return errSame
		}
		return r.catchUp()
	}
}

func (r *recheck) take(offset int64, data []byte) error {
	if r.differs {
		return r.write(offset, data)
	}
	if have, ok := r.read(offset, int64(len(data))); !ok || !bytes.Equal(have, data) || !r.isBlank(r.end, offset) {
		if err := r.catchUp(); err != nil {
			return err
		}
		return r.write(offset, data)
	}
	if last := len(r.agreed) - 1; last >= 0 && r.end == offset {
		r.agreed[last].Length += int64(len(data))
	} else {
		r.agreed = append(r.agreed, tarfile.Extent{Offset: offset, Length: int64(len(data))})
	}
	r.end = offset + int64(len(data))
	_, err := r.digest.Write(data)
	return err
}

// read takes whatever keeps the copy from being read as a reason to replace it.
func (r *recheck) read(offset, length int64) ([]byte, bool) {
	n, err := r.v.Read(r.old, offset, r.buffer[:length])
	return r.buffer[:length], err == nil && int64(n) == length
}

// isBlank reports whether the copy has only zeros where the source has a hole.
func (r *recheck) isBlank(offset, end int64) bool {
	for offset < end {
		start, err := r.v.SeekData(r.old, offset)
		if err != nil || start >= end {
			return err == nil || errors.Is(err, syscall.ENXIO)
		}
		have, ok := r.read(start, min(end-start, 64<<10))
		if !ok || bytes.Count(have, []byte{0}) != len(have) {
			return false
		}
		offset = start + int64(len(have))
	}
	return true
}

var errCopyChanged = sourceError{errors.New("the volume's copy changed while it was compared; import it again")}

func (r *recheck) catchUp() error {
	r.differs = true
	again := xxhash.New()
	for offset, length := range tarfile.Chunks(r.agreed) {
		have, ok := r.read(offset, length)
		if !ok {
			return errCopyChanged
		} else if _, err := again.Write(have); err != nil {
			return err
		} else if err := r.write(offset, have); err != nil {
			return err
		}
	}
	if again.Sum64() != r.digest.Sum64() {
		return errCopyChanged
	}
	return nil
}
