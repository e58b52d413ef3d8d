package tarfile

import (
	"archive/tar"
	"bytes"
	"path"
	"slices"
	"strconv"
	"unicode/utf8"

	"golang.org/x/sys/unix"
)

var kinds = map[uint32]byte{
	unix.S_IFREG: tar.TypeReg, unix.S_IFDIR: tar.TypeDir, unix.S_IFLNK: tar.TypeSymlink,
	unix.S_IFCHR: tar.TypeChar, unix.S_IFBLK: tar.TypeBlock, unix.S_IFIFO: tar.TypeFifo,
}

// Encode returns all that comes before a member's data, in the pax format. The
// data of its extents follows, and then their Padding.
func (m *Member) Encode() ([]byte, error) {
	h := tar.Header{
		Format: tar.FormatPAX, Typeflag: kinds[m.Mode&unix.S_IFMT], Size: TotalLength(m.Extents),
		Mode: int64(m.Mode & 0o7777), Uid: int(m.UID), Gid: int(m.GID), ModTime: m.Mtime,
		Devmajor: int64(unix.Major(uint64(m.Device))), Devminor: int64(unix.Minor(uint64(m.Device))),
	}
	if m.HardLink {
		h.Typeflag = tar.TypeLink
	}
	if !m.Atime.Equal(m.Mtime) {
		h.AccessTime = m.Atime
	}
	var own, sparseMap []byte
	name, binary := m.Name, false
	nameRecord := func(key, value string) {
		own, binary = appendRecord(own, key, value), binary || !utf8.ValidString(value)
	}
	if h.Size < m.Size {
		sparseMap = encodeDataMap(m.Extents, m.Size)
		h.Size += int64(len(sparseMap))
		own = appendRecord(own, sparsePrefix+"major", "1")
		own = appendRecord(own, sparsePrefix+"minor", "0")
		own = appendRecord(own, sparsePrefix+"realsize", strconv.FormatInt(m.Size, 10))
		nameRecord(sparsePrefix+"name", m.Name)
		// A tar that knows no holes must not take map and data for the file.
		name = "./GNUSparseFile.0/" + path.Base(m.Name)
	}
	b, standard, err := encodeStandard(&h)
	if err != nil {
		return nil, err
	}
	// archive/tar gives a record to each name that is not ASCII, which other tars
	// then convert to their locale, or fail to. In the header, bytes stay bytes.
	if copy(b.field(nameField), name) < len(name) && sparseMap == nil {
		nameRecord("path", name)
	}
	if copy(b.field(linkField), m.Target) < len(m.Target) {
		nameRecord("linkpath", m.Target)
	}
	b.seal(h.Typeflag)
	if binary {
		standard = append(appendRecord(nil, "hdrcharset", "BINARY"), standard...)
	}
	if own, err = appendXattrs(own, m.Xattrs); err != nil {
		return nil, err
	}
	return slices.Concat(appendExtendedHeader(nil, append(standard, own...)), b[:], sparseMap), nil
}

// encodeStandard returns what archive/tar makes of h: a header, and the records for what does not fit in it.
func encodeStandard(h *tar.Header) (b block, encoded []byte, err error) {
	var out bytes.Buffer
	if err := tar.NewWriter(&out).WriteHeader(h); err != nil {
		return b, nil, err
	}
	last := out.Len() - BlockSize
	if last > 0 {
		encoded = bytes.TrimRight(out.Bytes()[BlockSize:last], "\x00")
	}
	return block(out.Bytes()[last:]), encoded, nil
}
