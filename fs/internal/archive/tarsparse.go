package archive

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxExtents bounds the memory that one member's sparse map takes.
const maxExtents = 1 << 24

var errSparseMap = fmt.Errorf("%w: a sparse map is invalid", errMalformed)

// readLayout finds a regular member's size and extents, in any of GNU tar's
// four forms for sparse files.
func (r *tarReader) readLayout(h *header, m *member) error {
	size := cmp.Or(m.records[sparsePrefix+"realsize"], m.records[sparsePrefix+"size"])
	var numbers []int64 // offsets and lengths, in turn
	var err, sizeErr error
	switch major := m.records[sparsePrefix+"major"]; {
	case m.kind == kindSparse:
		m.size, sizeErr = parseNumber(h.field(sparseSizeField))
		numbers, err = r.readHeaderMap(h)
	case size == "":
		m.size, numbers = r.left, []int64{0, r.left}
	case major == "1":
		m.size, sizeErr = parseDecimal(size)
		numbers, err = r.readDataMap()
	case major == "" || major == "0":
		m.size, sizeErr = parseDecimal(size)
		numbers, err = parseRecordMap(m.records[sparsePrefix+"map"])
	default:
		m.unusable = fmt.Errorf("its sparse format %.10q is unknown", major)
		return nil
	}
	if err := cmp.Or(err, sizeErr); err != nil {
		return err
	} else if len(numbers)%2 != 0 || m.size < 0 {
		return errSparseMap
	}
	var end, stored int64
	for pair := range slices.Chunk(numbers, 2) {
		e := extent{pair[0], pair[1]}
		if e.offset < end || e.length < 0 || e.length > m.size-e.offset {
			return errSparseMap
		}
		m.extents, end, stored = append(m.extents, e), e.end(), stored+e.length
	}
	if stored != r.left {
		return errSparseMap
	}
	return nil
}

// readHeaderMap reads the map that the GNU format has in and after the header.
func (r *tarReader) readHeaderMap(h *header) (numbers []int64, err error) {
	const width = 12
	var more header
	for part := h.field(sparseMapField); len(numbers) <= 2*maxExtents; part = more.field(sparseMoreField) {
		last := len(part) - 1
		for field := range slices.Chunk(part[:last], width) {
			if field[0] == 0 {
				break
			}
			n, err := parseNumber(field)
			if err != nil {
				return nil, err
			}
			numbers = append(numbers, n)
		}
		if part[last] == 0 {
			return numbers, nil
		}
		if err := r.readFull(more[:]); err != nil {
			return nil, err
		}
	}
	return nil, errSparseMap
}

// parseRecordMap reads the map of the pax forms 0.0 and 0.1.
func parseRecordMap(text string) (numbers []int64, err error) {
	for digits := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		n, err := parseDecimal(digits)
		if err != nil {
			return nil, err
		}
		numbers = append(numbers, n)
	}
	return numbers, nil
}

// readDataMap reads the map of the pax form 1.0, which appendDataMap writes.
func (r *tarReader) readDataMap() (numbers []int64, err error) {
	var block [tarBlockSize]byte
	var text string
	for len(numbers) == 0 || int64(len(numbers)) <= 2*numbers[0] {
		line, rest, whole := strings.Cut(text, "\n")
		if !whole {
			if len(text) > tarBlockSize {
				return nil, errSparseMap
			} else if err := r.readData(block[:]); err != nil {
				return nil, err
			}
			text += string(block[:])
			continue
		}
		n, err := parseDecimal(line)
		if numbers, text = append(numbers, n), rest; err != nil || numbers[0] > maxExtents {
			return nil, errSparseMap
		}
	}
	return numbers[1:], nil
}

// appendDataMap adds the count of extents and then each one's offset and
// length, a number to a line, padded to whole blocks.
func appendDataMap(dst []byte, extents []extent, size int64) []byte {
	// GNU tar takes the size from the last extent.
	if len(extents) == 0 || extents[len(extents)-1].end() < size {
		extents = append(slices.Clip(extents), extent{size, 0})
	}
	dst = append(strconv.AppendInt(dst, int64(len(extents)), 10), '\n')
	for _, e := range extents {
		dst = fmt.Appendf(dst, "%d\n%d\n", e.offset, e.length)
	}
	return append(dst, make([]byte, padding(int64(len(dst))))...)
}
