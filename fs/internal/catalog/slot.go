package catalog

// A slot is stored as its block's id, size and hint, and its lost pages. One that
// is made of pieces has no block there, and goes on with, for each piece, the
// difference of its id from the last piece's, its length and, unless it is zeros,
// its offset, share and size, and the difference of its hint from where the last
// piece's record ends.

import (
	"encoding/binary"
	"iter"
	"math"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
)

// PageSize is the unit in which part of a block is overwritten or lost.
const PageSize = codec.BlockSize / 4

// Pages is a set of a block's pages; the lowest bit is the first page.
type Pages uint8

// AllPages is a whole block.
const AllPages Pages = 1<<(codec.BlockSize/PageSize) - 1

// PagesTouched returns the pages that hold any of a block's bytes [start, end).
func PagesTouched(start, end int) Pages {
	if start >= end {
		return 0
	}
	return Pages(1<<((end+PageSize-1)/PageSize) - 1<<(start/PageSize))
}

const (
	// MaxPieces is the most that a slot is given by choice.
	MaxPieces = 4
	// A slot that cannot be read cannot be made whole. Overwriting it can then start a
	// piece at each page, and cutting it short can start zeros within each page.
	maxStoredPieces = MaxPieces + 2*codec.BlockSize/PageSize
)

// Piece is a stretch of a block, or with no block, zeros.
type Piece struct {
	Block          blockstore.Ref
	Offset, Length int
	// Share is how much of the block's stored size counts as this piece's.
	Share int
}

// Slot is one block's worth of a file: a block, or else pieces end to end. The
// zero Slot is a hole, and so are the bytes past the end of a block or of the
// last piece. A slot holds one reference to each block that it names.
type Slot struct {
	Block  blockstore.Ref
	Pieces []Piece
	// Lost pages read as an error until they are overwritten.
	Lost Pages
}

// SlotOf returns the shortest slot that holds the pieces.
func SlotOf(pieces []Piece, lost Pages) Slot {
	for len(pieces) > 0 && pieces[len(pieces)-1].Block.ID == 0 {
		pieces = pieces[:len(pieces)-1]
	}
	switch {
	case len(pieces) == 0:
		return Slot{Lost: lost}
	case pieces[0].Length == codec.BlockSize:
		return Slot{Block: pieces[0].Block, Lost: lost}
	}
	return Slot{Pieces: pieces, Lost: lost}
}

// IsHole reports whether the slot needs no record.
func (s *Slot) IsHole() bool { return s.Block.ID == 0 && len(s.Pieces) == 0 && s.Lost == 0 }

// Equal overlooks the hints, which are no part of what a file holds.
func (s *Slot) Equal(other *Slot) bool {
	return s.Block.ID == other.Block.ID && s.Block.Size == other.Block.Size && s.Lost == other.Lost &&
		slices.EqualFunc(s.Pieces, other.Pieces, func(a, b Piece) bool {
			a.Block = blockstore.Ref{ID: a.Block.ID}
			b.Block = blockstore.Ref{ID: b.Block.ID}
			return a == b
		})
}

// Stored returns what the slot counts for in its file's stored size.
func (s *Slot) Stored() int64 {
	size := s.Block.Size
	for _, p := range s.Pieces {
		size += p.Share
	}
	return int64(size)
}

// Blocks yields each block that the slot names, once.
func (s *Slot) Blocks() iter.Seq[blockstore.Ref] {
	return func(yield func(blockstore.Ref) bool) {
		if s.Block.ID != 0 {
			yield(s.Block)
			return
		}
		for i, p := range s.Pieces {
			named := slices.ContainsFunc(s.Pieces[:i], func(q Piece) bool { return q.Block.ID == p.Block.ID })
			if p.Block.ID != 0 && !named && !yield(p.Block) {
				return
			}
		}
	}
}

func (s *Slot) names(id blockstore.BlockID) bool {
	return s.Block.ID == id || slices.ContainsFunc(s.Pieces, func(p Piece) bool { return p.Block.ID == id })
}

// AppendRange appends the pieces that hold exactly the slot's bytes [start, end).
func (s *Slot) AppendRange(dst []Piece, start, end int) []Piece {
	pieces := s.Pieces
	if s.Block.ID != 0 {
		pieces = []Piece{{Block: s.Block, Length: codec.BlockSize, Share: s.Block.Size}}
	}
	at := 0
	for _, p := range pieces {
		if from, to := max(start, at), min(end, at+p.Length); from < to {
			share := p.Share*(to-at)/p.Length - p.Share*(from-at)/p.Length
			dst = AppendPiece(dst, Piece{Block: p.Block, Offset: p.Offset + from - at, Length: to - from, Share: share})
		}
		at += p.Length
	}
	if from := max(start, at); from < end {
		dst = AppendPiece(dst, Piece{Length: end - from})
	}
	return dst
}

// AppendPiece joins a piece to the last one if it goes on from there.
func AppendPiece(dst []Piece, p Piece) []Piece {
	if p.Block.ID == 0 {
		p = Piece{Length: p.Length}
	}
	if len(dst) > 0 {
		if last := &dst[len(dst)-1]; last.Block.ID == p.Block.ID && (p.Block.ID == 0 || last.Offset+last.Length == p.Offset) {
			last.Length, last.Share = last.Length+p.Length, last.Share+p.Share
			return dst
		}
	}
	return append(dst, p)
}

func (s *Slot) append(buf []byte) []byte {
	buf = appendNumbers(buf, uint64(s.Block.ID), uint64(s.Block.Size), s.Block.Hint, uint64(s.Lost))
	var last blockstore.Ref
	for _, p := range s.Pieces {
		buf = appendNumbers(binary.AppendVarint(buf, int64(p.Block.ID-last.ID)), uint64(p.Length))
		if p.Block.ID != 0 {
			buf = appendNumbers(buf, uint64(p.Offset), uint64(p.Share), uint64(p.Block.Size))
			buf = binary.AppendVarint(buf, int64(p.Block.Hint-last.Hint-uint64(last.Size)))
		}
		last = p.Block
	}
	return buf
}

func parseSlot(value []byte) (Slot, error) {
	f := fields{rest: value}
	block := blockstore.Ref{ID: blockstore.BlockID(f.uint()), Size: int(f.upTo(math.MaxUint16)), Hint: f.uint()}
	s := Slot{Block: block, Lost: Pages(f.upTo(uint64(AllPages)))}
	var last blockstore.Ref
	for left := codec.BlockSize; len(f.rest) > 0 && !f.malformed; {
		p := Piece{Block: blockstore.Ref{ID: last.ID + blockstore.BlockID(f.int())}, Length: int(f.upTo(uint64(left)))}
		if p.Block.ID != 0 && !f.malformed {
			p.Offset, p.Share = int(f.upTo(uint64(codec.BlockSize-p.Length))), int(f.upTo(math.MaxInt32))
			p.Block.Size = int(f.upTo(math.MaxUint16))
			p.Block.Hint = last.Hint + uint64(last.Size) + uint64(f.int())
		}
		if p.Length == 0 || block.ID != 0 || len(s.Pieces) == maxStoredPieces {
			return Slot{}, errMalformed
		} else if s.Pieces == nil {
			s.Pieces = make([]Piece, 0, 3)
		}
		s.Pieces, last, left = append(s.Pieces, p), p.Block, left-p.Length
	}
	return s, f.err()
}

// BlockCount returns the number of slots that size bytes span.
func BlockCount(size int64) int64 {
	return int64((uint64(size) + codec.BlockSize - 1) / codec.BlockSize)
}

// BytesIn returns how much of block n lies within a file of the given size.
func BytesIn(n, size int64) int { return int(min(max(size-n*codec.BlockSize, 0), codec.BlockSize)) }
