package blockstore

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/parity"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// inspection is a whole segment in memory, healed as far as its parity and the remote go.
//
// The records' own checks decide whether a segment is damaged, and parity is
// made only of one that is not. So parity never makes good data worse.
type inspection struct {
	segmentInfo
	image    []byte
	missing  bool
	refused  bool  // the disk would not read all of the file
	salvaged bool  // the file is missing, and the image is the remote's, which is damaged
	intact   bool  // the image is, whatever the file is
	healed   []int // the pages in which the image is better than the file
	mendedTo int   // the length that the sidecar covers, if it was used

	remoteErr  error // why the remote could not be asked for it
	badSidecar bool  // as far as it was looked at
}

// inspect reads a segment, into buffer if that has room. It changes nothing.
func (s *Store) inspect(ctx context.Context, info segmentInfo, buffer []byte) (*inspection, error) {
	length := info.length()
	if info.written > parity.MaxLength {
		return nil, errMalformed
	}
	in := &inspection{segmentInfo: info, image: slices.Grow(buffer[:0], length)[:length]}
	read, err := s.readSegmentFile(info.id.String(), in.image)
	if in.missing = errors.Is(err, fs.ErrNotExist); err != nil && !in.missing {
		return nil, err
	}
	in.refused = read == badPages
	whole := s.redo.patch(in) || read == allRead
	if in.intact = s.secrets.Intact(in.image, info.salt); !in.intact {
		if err := s.mendImage(in); err != nil {
			return nil, err
		}
	}
	if !in.intact && s.link.mayHave(info.id) {
		s.healFromRemote(ctx, in)
	}
	// The rest of the page in which parity ends may be zeros that stand for a failed read.
	if !in.intact && in.mendedTo < len(in.image) {
		in.healed = slices.DeleteFunc(in.healed, func(page int) bool { return page == in.mendedTo/disk.PageSize })
	}
	// A page that the disk lacks may have held the zeros that stand for it.
	if in.intact && !whole && len(in.healed) == 0 {
		for page := 0; page*disk.PageSize < length; page++ {
			in.healed = append(in.healed, page)
		}
	}
	return in, nil
}

// readOutcome says why a file was not read whole.
type readOutcome int

const (
	cutShort readOutcome = iota
	badPages
	allRead
)

// readSegmentFile fills content, with zeros for what cannot be read.
func (s *Store) readSegmentFile(name string, content []byte) (outcome readOutcome, err error) {
	file, err := s.segmentDir().Open(name)
	if err != nil {
		clear(content)
		return cutShort, err
	}
	n, unreadable, err := file.ReadPastBadPages(content, 0)
	if clear(content[n:]); errors.Is(err, io.EOF) {
		err = nil
	}
	if unreadable > 0 {
		outcome = badPages
	} else if n == len(content) {
		outcome = allRead
	}
	return outcome, errors.Join(err, file.Close())
}

func (s *Store) mendImage(in *inspection) error {
	sidecar, err := s.readSidecar(in)
	if sidecar == nil {
		return err
	}
	length := len(in.image)
	if sidecar.Length > length { // the segment has grown since it was looked up
		in.image = make([]byte, sidecar.Length)
		if _, err := s.readSegmentFile(in.id.String(), in.image); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	in.healed, _ = sidecar.Mend(in.image[:sidecar.Length])
	in.mendedTo, in.intact = sidecar.Length, s.secrets.Intact(in.image[:length], in.salt)
	return nil
}

func (s *Store) healFromRemote(ctx context.Context, in *inspection) {
	image, intact, err := s.download(ctx, in.segmentInfo, nil, s.link.readPatience())
	if s.link.record.noteOutcome(err); err != nil && !errors.Is(err, ErrDamaged) {
		in.remoteErr = err
	}
	if !intact {
		if in.missing && err == nil { // what is left of it is all there is
			copy(in.image, image)
			in.salvaged = true
		}
		return
	}
	for start := 0; start < len(image); start += disk.PageSize {
		if page := image[start:min(start+disk.PageSize, len(image))]; in.missing || !bytes.HasPrefix(in.image[start:], page) {
			in.healed = append(in.healed, start/disk.PageSize)
		}
	}
	slices.Sort(in.healed)
	in.image, in.intact, in.healed = image, true, slices.Compact(in.healed)
}

func (h *home) sidecarSeed(id segment.ID) disk.Seed {
	return disk.Seed(h.secrets.Seed.Sum([]byte(id.ParityName())))
}

// readSidecar returns nil if the segment has none that is of any use.
func (s *Store) readSidecar(in *inspection) (*parity.Sidecar, error) {
	size, exists, err := s.segmentDir().Size(in.id.ParityName())
	if err != nil {
		return nil, err
	}
	var sidecar *parity.Sidecar
	if exists {
		content := make([]byte, min(size, int64(parity.Size(parity.MaxLength))))
		if _, err := s.readSegmentFile(in.id.ParityName(), content); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if sidecar = parity.Parse(content, s.sidecarSeed(in.id)); sidecar != nil && sidecar.Salt != in.salt {
			sidecar = nil
		}
	}
	in.badSidecar = in.covered > 0 && (sidecar == nil || sidecar.Damaged || sidecar.Length < in.covered)
	return sidecar, nil
}

// saltOnDisk is for a segment that the index knows nothing of.
func (s *Store) saltOnDisk(id segment.ID) (crypt.Salt, error) {
	header, err := s.segmentDir().ReadFile(id.String(), segment.FileHeaderSize)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return s.secrets.SaltIn(header), err
}

// record returns a block's record in buffer, or nil if it is damaged.
func (in *inspection) record(guard segment.Guard, buffer *segment.Buffer, id BlockID, r *blockRecord) segment.Record {
	end := int(r.place.Offset) + int(r.size)
	if end > len(in.image) {
		return nil
	}
	record := guard.Open(in.image[r.place.Offset:end], buffer)
	if record == nil || record.ID() != uint64(id) {
		return nil
	}
	return buffer[:copy(buffer[:], record)]
}
