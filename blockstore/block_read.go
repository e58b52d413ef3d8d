package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// BlockInfo describes a stored block.
type BlockInfo struct {
	Setting   codec.Codec // the codec that was asked for
	Codec     codec.Codec // the codec that decodes it
	PlainSize int
	Size      int // what it takes in the store
}

// BlockInfo describes a block without reading it. For a block that the store
// does not have, the error is both ErrDamaged and fs.ErrNotExist.
func (v *View) BlockInfo(id BlockID) (BlockInfo, error) {
	r, err := v.blockRecord(id)
	return BlockInfo{Setting: r.setting, Codec: r.used, PlainSize: int(r.plainSize), Size: int(r.size)}, err
}

func (v *View) blockRecord(id BlockID) (blockRecord, error) {
	r, exists, err := readBlockRecord(v.index, id)
	if err == nil && !exists {
		err = errNoBlock(id)
	}
	return r, err
}

// ReadBlock checks a block, heals it if need be and it can, decodes it into dst
// and returns its length. dst needs room for codec.BlockSize bytes, and all of it may be overwritten.
//
// If the block lost its last reference after the view was taken, the error may
// be fs.ErrNotExist.
func (v *View) ReadBlock(dst []byte, ref Ref) (int, error) {
	stored, scratch := newRecordBuffer(), newRecordBuffer()
	defer recordBuffers.Put(stored)
	defer recordBuffers.Put(scratch)
	fetched := v.fetchNeighbours(stored[:], []Extent{{Block: ref}})
	return v.decode(dst, ref.ID, fetched.take(ref, scratch), codec.BlockSize)
}

// decode decodes at least the first want bytes of a block, or all that it has.
// Unless it is given the block's record, it looks the block up.
func (v *View) decode(dst []byte, id BlockID, record segment.Record, want int) (int, error) {
	if record == nil {
		r, err := v.blockRecord(id)
		if err != nil {
			return 0, err
		}
		buffer := newRecordBuffer()
		defer recordBuffers.Put(buffer)
		if record, err = v.readRecord(buffer, id, &r, rewrite); err != nil {
			return 0, err
		}
	}
	n, err := record.Decode(dst, want)
	v.store.tally.read[record.Codec()%codecSlots].add(n, len(record))
	return n, err
}

// readRecord is fetchRecord, and heals what it can.
func (v *View) readRecord(buffer *segment.Buffer, id BlockID, r *blockRecord, how mending) (segment.Record, error) {
	s := v.store
	record, err := v.fetchRecord(buffer, id, r)
	if !errors.Is(err, ErrDamaged) {
		return record, s.named(err)
	}
	s.fetcher.forget(r.place.Segment, int(r.place.Offset), int(r.size))
	record, remoteErr := s.mender.recordOf(buffer, id, r, how)
	if record != nil {
		return record, nil
	}
	// Compaction may have taken the segment from under the mender.
	if record, err = v.fetchRecord(buffer, id, r); errors.Is(err, ErrDamaged) {
		s.tally.checksumErrors.Add(1)
		if remoteErr != nil {
			err = fmt.Errorf("%w, and the remote could not be asked for it: %w", err, remoteErr)
		}
	}
	return record, s.named(err)
}

// fetchRecord reads and verifies a block's record. It follows a block that
// compaction has moved since r was looked up.
func (v *View) fetchRecord(buffer *segment.Buffer, id BlockID, r *blockRecord) (segment.Record, error) {
	s, stored := v.store, buffer
	if s.secrets.Keys != nil {
		stored = newRecordBuffer()
		defer recordBuffers.Put(stored)
	}
	for {
		guard, damage := v.readStored(stored[:r.size], r.place)
		if damage == nil {
			if record := guard.Open(stored[:r.size], buffer); record != nil && record.ID() == uint64(id) {
				return record, nil
			}
			damage = disk.Damagef("block %d fails its checksum", id)
		} else if !errors.Is(damage, ErrDamaged) {
			return nil, damage
		}
		view := s.index.View()
		current, exists, err := readBlockRecord(&view, id)
		s.release(&view)
		switch {
		case err != nil:
			return nil, err
		case !exists:
			return nil, fs.ErrNotExist
		case current.place == r.place:
			// A good copy of the file may be put in its place.
			s.segments.Confirm(r.place.Segment)
			return nil, damage
		}
		*r = current
	}
}

var errAway = errors.New("the block is in the remote alone")

// readStored reads from the disk, or for a segment that is not there, from the remote.
func (v *View) readStored(buf []byte, at segment.Place) (segment.Guard, error) {
	s := v.store
	guard, err := s.segments.Read(buf, at)
	if _, missing := err.(segment.Missing); !missing || !s.link.mayHave(at.Segment) { //nolint:errorlint // it is never wrapped
		return guard, err
	} else if v.local {
		return guard, errAway
	} else if !s.isPartial() {
		return guard, err // it is lost, and the mender brings it back
	}
	var givenUp func() bool
	if v.givenUp != nil {
		givenUp = *v.givenUp
	}
	ctx, done := s.lifeUntil(givenUp)
	defer done()
	if ctx.Err() != nil {
		return guard, ctx.Err()
	}
	return s.fetcher.read(ctx, buf, at)
}

// lifeUntil returns a context that ends with the store, or soon after givenUp is true. That may be nil.
func (s *Store) lifeUntil(givenUp func() bool) (ctx context.Context, done func()) {
	ctx, cancel := context.WithCancel(s.life)
	if givenUp == nil {
		return ctx, cancel
	} else if givenUp() {
		cancel()
		return ctx, cancel
	}
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for pause(ctx, quietDelay); ctx.Err() == nil && !givenUp(); {
			pause(ctx, quietDelay)
		}
		cancel()
	})
	return ctx, func() {
		cancel()
		watcher.Wait()
	}
}

var errUnlisted = disk.Damagef("a block lies in a segment that the index does not list")

func (s *Store) saltOf(id segment.ID) (crypt.Salt, error) {
	info, err := s.segmentInfo(id)
	if err == nil && info.usage == (usage{}) {
		err = errUnlisted
	}
	return info.salt, err
}
