package tarfile

import (
	"archive/tar"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// GNU's format has the start of a sparse map where ustar has the prefix.
// A map's last byte says whether a block with more of it follows.
var (
	sparseMapField  = span{386, 483}
	sparseSizeField = span{483, 495}
	sparseMoreField = span{0, 505}
)

var errSparseMap = damaged("a sparse map is invalid")

// sparseMap gathers extents from offsets and lengths in turn.
type sparseMap struct {
	extents []Extent
	halfway bool
}

func (s *sparseMap) add(n int64, err error) error {
	switch {
	case err != nil:
		return err
	case s.halfway:
		s.extents[len(s.extents)-1].Length = n
	case len(s.extents) == MaxExtents:
		return errLongMap
	default:
		s.extents = append(s.extents, Extent{Offset: n})
	}
	s.halfway = !s.halfway
	return nil
}

// fits reports whether the extents are in order, within size, and as long as the stored data.
func (s *sparseMap) fits(size, stored int64) bool {
	var end int64
	for _, e := range s.extents {
		if e.Offset < end || e.Length > size-e.Offset {
			return false
		}
		end = e.End()
	}
	return !s.halfway && TotalLength(s.extents) == stored
}

// readLayout finds a regular member's size and extents, in any of GNU tar's
// four forms for sparse files.
func (r *Reader) readLayout(b *block, all records, m *Member) error {
	size := cmp.Or(all[sparsePrefix+"realsize"], all[sparsePrefix+"size"])
	var s sparseMap
	var err, sizeErr error
	switch major := all[sparsePrefix+"major"]; {
	case b[kindOffset] == tar.TypeGNUSparse:
		m.Size, sizeErr = parseNumber(b.field(sparseSizeField))
		err = r.readHeaderMap(&s, b)
	case size == "":
		m.Size, s.extents = r.left, []Extent{{0, r.left}}
	case major == "1":
		m.Size, sizeErr = parseDecimal(size)
		err = r.readDataMap(&s)
	case major == "" || major == "0":
		m.Size, sizeErr = parseDecimal(size)
		err = s.parseRecord(all[sparsePrefix+"map"])
	default:
		m.Unusable = fmt.Errorf("its sparse format %.10q is unknown", major)
		return nil
	}
	if err := cmp.Or(err, sizeErr); err != nil {
		return err
	} else if !s.fits(m.Size, r.left) {
		return errSparseMap
	}
	m.Extents = s.extents
	return nil
}

// readHeaderMap reads the map that the GNU format has in and after the header.
func (r *Reader) readHeaderMap(s *sparseMap, b *block) error {
	const width = 12
	var more block
	for part := b.field(sparseMapField); ; part = more.field(sparseMoreField) {
		last := len(part) - 1
		for field := range slices.Chunk(part[:last], width) {
			if field[0] == 0 {
				break
			} else if err := s.add(parseNumber(field)); err != nil {
				return err
			}
		}
		if part[last] == 0 {
			return nil
		} else if _, err := io.ReadFull(r.in, more[:]); err != nil {
			return cutOff(err)
		}
	}
}

// parseRecord reads the map of the pax forms 0.0 and 0.1.
func (s *sparseMap) parseRecord(text string) error {
	for digits := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		if err := s.add(parseDecimal(digits)); err != nil {
			return err
		}
	}
	return nil
}

// readDataMap reads the map of the pax form 1.0, which encodeDataMap writes.
func (r *Reader) readDataMap(s *sparseMap) error {
	var text string
	next := func() (int64, error) {
		for !strings.Contains(text, "\n") {
			var b block
			if len(text) > BlockSize {
				return 0, errSparseMap
			} else if err := r.ReadData(b[:]); err != nil {
				return 0, err
			}
			text += string(b[:])
		}
		var line string
		line, text, _ = strings.Cut(text, "\n")
		return parseDecimal(line)
	}
	count, err := next()
	if count > MaxExtents {
		return errLongMap
	}
	for i := int64(0); i < 2*count && err == nil; i++ {
		err = s.add(next())
	}
	return err
}

// encodeDataMap returns the count of extents and then each one's offset and
// length, a number to a line, padded to whole blocks.
func encodeDataMap(extents []Extent, size int64) []byte {
	// GNU tar takes the size from the last extent.
	if len(extents) == 0 || extents[len(extents)-1].End() < size {
		extents = append(slices.Clip(extents), Extent{size, 0})
	}
	encoded := append(strconv.AppendInt(nil, int64(len(extents)), 10), '\n')
	for _, e := range extents {
		encoded = fmt.Appendf(encoded, "%d\n%d\n", e.Offset, e.Length)
	}
	return append(encoded, make([]byte, Padding(int64(len(encoded))))...)
}

// FitMap makes data of the smallest holes, until a Reader would take the map.
func FitMap(extents []Extent) []Extent {
	for hole := int64(BlockSize); len(extents) >= MaxExtents; hole *= 2 {
		merged := extents[:1]
		for _, e := range extents[1:] {
			if last := &merged[len(merged)-1]; e.Offset-last.End() <= hole {
				last.Length = e.End() - last.Offset
			} else {
				merged = append(merged, e)
			}
		}
		extents = merged
	}
	return extents
}
