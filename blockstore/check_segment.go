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
	if s.isAway(id) {
		return p.checkAway(ctx, id)
	}
	in, err := s.inspect(ctx, info, p.image)
	if err == nil && in.intact && len(in.healed) == 0 {
		err = s.compareWithSidecar(in)
	}
	if err != nil {
		return err
	}
	p.image = in.image
	// Compaction may have deleted its files meanwhile.
	if now, err := s.segmentInfo(id); err != nil || now.live == 0 || in.missing && s.isPartial() {
		return err
	}
	badSidecar := in.badSidecar && in.intact && s.mirror == nil // a cache has no parity
	if in.badSidecar = false; p.Repair {
		if err = s.mender.keep(in); err == nil && badSidecar {
			err = s.protector.cover(ctx, id, true)
		} else if err == nil && !in.intact && !s.NeedsRepair() {
			err = s.collector.rescue(in)
		}
	}
	if len(in.healed) > 0 {
		p.report(p.Repair && err == nil, "segments/%v is damaged, and repair can heal %d KiB of it", id, 4*len(in.healed))
	}
	if badSidecar {
		p.report(p.Repair && err == nil, "segments/%s is missing or damaged, and can be made again", id.ParityName())
	}
	if errors.Is(err, ErrDamaged) {
		return nil
	}
	return err
}

// checkAway fetches a segment once, and checks its blocks there and then. If any
// is damaged, they are all left to be read one by one.
func (p *blockPass) checkAway(ctx context.Context, id segment.ID) error {
	s := p.store
	info, err := readSegmentInfo(p.index, id)
	if err != nil {
		return err
	}
	image, intact, err := s.download(ctx, info, p.image, s.link.patience.read)
	if p.image = image; errors.Is(err, ErrDamaged) {
		p.verdicts[id] = lost
		return nil
	} else if !intact {
		return err
	}
	var sound uint64
	s.secrets.Guard(info.salt).Scan(image, segment.Start(info.salt), func(record segment.Record, offset, size int) {
		r, exists, _ := readBlockRecord(p.index, BlockID(record.ID()))
		if exists && r.place == (segment.Place{Segment: id, Offset: uint32(offset)}) && p.hashes(record, &r) {
			sound += uint64(size)
		}
	})
	if sound == info.live {
		p.verdicts[id] = verified
	}
	return nil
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
