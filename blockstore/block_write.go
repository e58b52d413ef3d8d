package blockstore

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"lukechampine.com/blake3"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
	"github.com/rdcfs/rdcfs/codec"
)

// BlockID names a block for as long as it has references. It is never 0, and
// never comes to name another block.
type BlockID uint64

// Ref is what a caller keeps of a block. Only the ID is needed.
type Ref struct {
	ID BlockID
	// Size is what the block takes in the store.
	Size int
	// Hint, with Size, spares a read the lookup, until compaction moves the block.
	Hint uint64
}

// A hint is a segment above this many bits of offset.
const hintOffsetBits = 24

func (r *blockRecord) ref(id BlockID) Ref {
	ref := Ref{ID: id, Size: int(r.size)}
	if r.place.Offset < 1<<hintOffsetBits {
		ref.Hint = uint64(r.place.Segment)<<hintOffsetBits | uint64(r.place.Offset)
	}
	return ref
}

// hintedPlace returns where the block's record was, if ref says.
func (ref Ref) hintedPlace() (place segment.Place, ok bool) {
	place = segment.Place{Segment: segment.ID(ref.Hint >> hintOffsetBits), Offset: uint32(ref.Hint % (1 << hintOffsetBits))}
	return place, ref.ID != 0 && ref.Hint != 0 && ref.Size > segment.HeaderSize && ref.Size <= segment.MaxRecord
}

var recordBuffers = sync.Pool{New: func() any { return new(segment.Buffer) }}

func newRecordBuffer() *segment.Buffer { return recordBuffers.Get().(*segment.Buffer) }

// Prepared is a block that is ready for Tx.PutBlock.
type Prepared struct {
	plain   []byte
	setting codec.Codec
	hash    contentHash
	twin    BlockID // a stored block with the same content, or 0
	hint    string
	buffer  *segment.Buffer
	record  segment.Record // nil while the twin's intact copy serves
}

// Prepare does the slow part of storing a block, outside any transaction and
// on as many goroutines as the caller likes: it hashes plain, and codes it
// unless the store has it under that codec setting already.
//
// plain holds 1 to codec.BlockSize bytes and must not change until Discard.
func (s *Store) Prepare(p *Prepared, plain []byte, setting codec.Codec) error {
	if len(plain) == 0 || len(plain) > codec.BlockSize || !setting.Valid() {
		return fmt.Errorf("cannot store a block of %d bytes with codec %v", len(plain), setting)
	}
	s.collector.pace(len(plain))
	*p = Prepared{plain: plain, setting: setting, hash: blake3.Sum256(plain)}
	p.hint, p.buffer = s.hintKey(setting, &p.hash), newRecordBuffer()
	view := s.index.View()
	defer s.release(&view)
	var twin uint64
	if readNumbers(&view, p.hint, &twin) != nil || twin == 0 {
		return p.encode()
	}
	r, exists, err := readBlockRecord(&view, BlockID(twin))
	if err != nil {
		return err
	}
	if !exists || !p.matches(&r) {
		return p.encode()
	}
	if p.twin = BlockID(twin); !(&View{store: s, index: &view}).isIntact(p.buffer, p.twin, &r) {
		return p.encode()
	}
	return nil
}

// Nothing may come to depend on a copy that has rotted or vanished unnoticed.
func (v *View) isIntact(buffer *segment.Buffer, id BlockID, r *blockRecord) bool {
	s := v.store
	s.segments.Confirm(r.place.Segment)
	_, err := v.Local().fetchRecord(buffer, id, r)
	return err == nil || errors.Is(err, errAway) && s.isPartial() && s.link.vouchesFor(buffer, id, r)
}

// Sharable reports whether a block was written under a codec setting, and is
// intact on the disk, so that new data may come to depend on it.
func (v *View) Sharable(id BlockID, setting codec.Codec) bool {
	buffer := newRecordBuffer()
	defer recordBuffers.Put(buffer)
	r, err := v.blockRecord(id)
	return err == nil && r.setting == setting && v.isIntact(buffer, id, &r)
}

// Shared reports whether the store had a block with this content already.
func (p *Prepared) Shared() bool { return p.twin != 0 }

func (p *Prepared) matches(r *blockRecord) bool { return r.hash == p.hash && r.setting == p.setting }

func (p *Prepared) encode() (err error) {
	p.record, err = segment.Encode(p.buffer, p.plain, p.setting)
	return err
}

// Discard frees the block's memory, whether or not it was put.
func (p *Prepared) Discard() {
	if p.buffer != nil {
		recordBuffers.Put(p.buffer)
	}
	*p = Prepared{}
}

// PutBlock takes one reference to a block with p's content. If an equal block
// was damaged, this heals it for all that share it.
func (tx *Tx) PutBlock(p *Prepared) (Ref, error) {
	id := p.twin
	if value, changed := tx.index.GetRecent(p.hint); changed && value != nil {
		if err := parseNumbers(value, (*uint64)(&id)); err != nil {
			return Ref{}, err
		}
	}
	if id != 0 {
		r, exists, err := readBlockRecord(tx.View.index, id)
		if err != nil {
			return Ref{}, err
		}
		if exists && p.matches(&r) {
			if id == p.twin && p.record != nil {
				if err := tx.move(id, &r, p.record); err != nil {
					return Ref{}, err
				}
			}
			tx.store.tally.shared.Add(1)
			return r.ref(id), tx.addShares(id, 1)
		}
	}
	if p.record == nil {
		// The twin was released since Prepare.
		if err := p.encode(); err != nil {
			return Ref{}, err
		}
	}
	id = tx.counters.nextBlock
	tx.counters.nextBlock++
	r := blockRecord{plainSize: uint16(len(p.plain)), setting: p.setting, hash: p.hash}
	if err := tx.place(id, &r, p.record); err != nil {
		return Ref{}, err
	}
	tx.index.Set(p.hint, encodeNumbers(uint64(id)))
	tx.store.tally.written[p.record.Codec()].add(len(p.plain), int(r.size))
	return r.ref(id), nil
}

// place appends a record to the newest segment and points r at it.
func (tx *Tx) place(id BlockID, r *blockRecord, record segment.Record) error {
	if len(tx.records) == 0 {
		if err := tx.startRecords(); err != nil {
			return err
		}
	}
	offset := len(tx.records)
	tx.records = tx.guard.Append(tx.records, record, uint64(id))
	r.place = segment.Place{Segment: tx.end.Segment, Offset: tx.end.Offset + uint32(offset)}
	r.size, r.used = uint16(len(tx.records)-offset), record.Codec()
	tx.account(r.place.Segment, usage{written: uint64(r.size), live: uint64(r.size)})
	tx.index.Set(blockKey(id), r.encode())
	return nil
}

func (tx *Tx) startRecords() error {
	s := tx.store
	err := s.space.retryWithReserve(tx.reserveToKeep(), func() (err error) {
		tx.end, tx.guard, err = s.writer.Ready()
		return err
	})
	if err != nil {
		return s.failOnSync(err)
	}
	if info := tx.segment(tx.end.Segment); info.written == 0 {
		info.salt, info.wantsParity = tx.guard.Salt, !s.Settings().NoParity
	}
	return nil
}

// move gives an existing block a new copy, and leaves the old one as garbage.
func (tx *Tx) move(id BlockID, r *blockRecord, record segment.Record) error {
	old := *r
	if err := tx.place(id, r, record); err != nil {
		return err
	}
	tx.account(old.place.Segment, usage{live: uint64(old.size)}.negated())
	return nil
}

// ShareBlock takes one more reference to a block. It fails as View.BlockInfo does.
func (tx *Tx) ShareBlock(id BlockID) error {
	_, exists, err := readBlockRecord(tx.View.index, id)
	if err != nil {
		return err
	} else if !exists {
		return errNoBlock(id)
	}
	return tx.addShares(id, 1)
}

// ReleaseBlock gives up one reference to a block, and frees it with the last.
func (tx *Tx) ReleaseBlock(id BlockID) error { return tx.addShares(id, -1) }

func (tx *Tx) addShares(id BlockID, difference int64) error {
	var shares uint64
	if err := readNumbers(tx.View.index, sharesKey(id), &shares); err != nil {
		return err
	}
	remaining := int64(shares) + difference
	if remaining > 0 {
		tx.index.Set(sharesKey(id), encodeNumbers(uint64(remaining)))
	} else if shares > 0 {
		tx.index.Set(sharesKey(id), nil)
	}
	if remaining >= 0 {
		return nil
	}
	r, exists, err := readBlockRecord(tx.View.index, id)
	if exists {
		tx.index.Set(blockKey(id), nil)
		tx.index.Set(tx.store.hintKey(r.setting, &r.hash), nil)
		tx.account(r.place.Segment, usage{live: uint64(r.size)}.negated())
	}
	return err
}

func errNoBlock(id BlockID) error {
	return fmt.Errorf("%w: %w", disk.Damagef("block %d is not in the index", id), fs.ErrNotExist)
}
