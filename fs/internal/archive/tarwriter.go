package archive

import (
	"bufio"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
)

// draft is a header, and the pax records for what does not fit in it.
type draft struct {
	header  header
	records []byte
}

func (d *draft) record(key, value string) {
	// The length counts its own digits.
	rest := len(" =\n") + len(key) + len(value)
	length := rest + len(strconv.Itoa(rest))
	length = rest + len(strconv.Itoa(length))
	d.records = fmt.Appendf(d.records, "%d %s=%s\n", length, key, value)
}

func (d *draft) text(key string, s span, value string) {
	if copy(d.header.field(s), value) < len(value) {
		d.record(key, value)
	}
}

// putOctal writes 0, and returns false, for a number that does not fit.
func (h *header) putOctal(s span, n int64) bool {
	digits := h.field(s)[:s.end-s.start-1]
	fits := n >= 0 && n < 1<<(3*len(digits))
	if !fits {
		n = 0
	}
	for i := len(digits) - 1; i >= 0; i, n = i-1, n>>3 {
		digits[i] = '0' + byte(n&7)
	}
	return fits
}

func (d *draft) number(key string, s span, n int64) {
	if !d.header.putOctal(s, n) {
		d.record(key, strconv.FormatInt(n, 10))
	}
}

func (h *header) seal(kind byte) {
	h[kindOffset] = kind
	copy(h.field(magicField), ustarMagic)
	sum, _ := h.checksums()
	h.putOctal(checksumField, sum)
}

var kinds = map[uint32]byte{
	unix.S_IFREG: kindRegular, unix.S_IFDIR: kindDir, unix.S_IFLNK: kindSymlink,
	unix.S_IFCHR: kindCharDevice, unix.S_IFBLK: kindBlockDevice, unix.S_IFIFO: kindFIFO,
}

// encodeMember returns all that comes before a member's data.
func encodeMember(m *member) ([]byte, error) {
	var d draft
	var sparseMap []byte
	stored := totalLength(m.extents)
	if stored < m.size {
		sparseMap = appendDataMap(nil, m.extents, m.size)
		d.record(sparsePrefix+"major", "1")
		d.record(sparsePrefix+"minor", "0")
		d.record(sparsePrefix+"name", m.name)
		d.record(sparsePrefix+"realsize", strconv.FormatInt(m.size, 10))
		// A tar that knows no holes must not take map and data for the file.
		copy(d.header.field(nameField), "./GNUSparseFile.0/"+path.Base(m.name))
	} else {
		d.text("path", nameField, m.name)
	}
	d.text("linkpath", linkField, m.target)
	d.number("size", sizeField, int64(len(sparseMap))+stored)
	d.number("uid", uidField, int64(m.uid))
	d.number("gid", gidField, int64(m.gid))
	d.header.putOctal(modeField, int64(m.mode&0o7777))
	d.header.putOctal(majorField, int64(unix.Major(uint64(m.device))))
	d.header.putOctal(minorField, int64(unix.Minor(uint64(m.device))))
	if !d.header.putOctal(mtimeField, m.mtime.Unix()) || m.mtime.Nanosecond() != 0 {
		d.record("mtime", formatTime(m.mtime))
	}
	if !m.atime.Equal(m.mtime) {
		d.record("atime", formatTime(m.atime))
	}
	for _, name := range slices.Sorted(maps.Keys(m.xattrs)) {
		if !isACL(name) {
			d.record(xattrPrefix+escapeXattr.Replace(name), string(m.xattrs[name]))
			continue
		}
		list, err := acl.Parse(m.xattrs[name])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		d.record(aclRecords[name], formatACL(list))
	}
	d.header.seal(m.kind)
	return slices.Concat(d.recordsMember(), d.header[:], sparseMap), nil
}

// recordsMember returns the member that holds the records, if there are any.
func (d *draft) recordsMember() []byte {
	if len(d.records) == 0 {
		return nil
	}
	var h header
	copy(h.field(nameField), "./PaxHeaders/records")
	for _, s := range []span{uidField, gidField, mtimeField} {
		h.putOctal(s, 0)
	}
	h.putOctal(modeField, 0o644)
	h.putOctal(sizeField, int64(len(d.records)))
	h.seal(kindRecords)
	return slices.Concat(h[:], d.records, make([]byte, padding(int64(len(d.records)))))
}

func writeZeros(out *bufio.Writer, count int64) error {
	var zeros [tarBlockSize]byte
	for ; count > 0; count -= tarBlockSize {
		if _, err := out.Write(zeros[:min(count, tarBlockSize)]); err != nil {
			return err
		}
	}
	return nil
}
