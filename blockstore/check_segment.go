package blockstore

import (
	"context"
	"errors"

	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// checkSegment reports the damage that can be healed. What cannot shows in the blocks.
func (p *blockPass) checkSegment(ctx context.Context, id segment.ID) error {
	s := p.store
	s.segments.Forget(id)
	for _, name := range []string{id.String(), id.ParityName()} {
		// Whatever fails here shows again when the file is read.
		if file, err := s.segmentDir().Open(name); err == nil {
			_, _ = file.DropCache(), file.Close()
		}
	}
	info, err := s.segmentInfo(id)
	if err != nil || info.live == 0 {
		return err
	}
	in, err := s.inspect(info, p.image)
	if err == nil && in.intact && len(in.healed) == 0 {
		err = s.compareWithSidecar(in)
	}
	if err != nil {
		return err
	}
	p.image = in.image
	// Compaction may have deleted its files meanwhile.
	if now, err := s.segmentInfo(id); err != nil || now.live == 0 {
		return err
	}
	badSidecar := in.badSidecar && in.intact
	if in.badSidecar = false; p.Repair {
		if err = s.mender.keep(in); err == nil && badSidecar {
			err = s.protector.cover(ctx, id, true)
		} else if err == nil && !in.intact && !s.NeedsRepair() {
			err = s.collector.rescue(in)
		}
	}
	if len(in.healed) > 0 {
		p.report(p.Repair && err == nil, "segments/%v is damaged, and parity can heal %d KiB of it", id, 4*len(in.healed))
	}
	if badSidecar {
		p.report(p.Repair && err == nil, "segments/%s is missing or damaged, and can be made again", id.ParityName())
	}
	if errors.Is(err, ErrDamaged) {
		return nil
	}
	return err
}

// compareWithSidecar finds out whether the parity of an intact segment is sound. It spoils the image.
func (s *Store) compareWithSidecar(in *inspection) error {
	sidecar, err := s.readSidecar(in)
	if sidecar != nil && !in.badSidecar && in.covered > 0 && sidecar.Length <= len(in.image) {
		mended, lost := sidecar.Mend(in.image[:sidecar.Length])
		in.badSidecar = len(mended)+lost > 0
	}
	return err
}
