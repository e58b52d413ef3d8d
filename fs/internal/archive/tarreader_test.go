package archive

import (
	"bytes"
	"slices"
	"strconv"
	"testing"
)

// FuzzTarReader needs no volume, so it tries far more inputs than FuzzImportTar.
func FuzzTarReader(f *testing.F) {
	const sparse = sparsePrefix + "size"
	f.Add(byte(kindRegular), sparse, "900", sparsePrefix+"map", "0,2,800,2", []byte("data"))
	f.Add(byte(kindRegular), sparse, "900", sparsePrefix+"major", "1", append(appendDataMap(nil, []extent{{5, 1}}, 900), 'x'))
	f.Add(byte(kindSparse), "mtime", "-1.5", accessACLRecord, "u::rw,u:1:r,g::r,m::r,o::-", []byte{})
	f.Add(byte(kindGlobal), "uid", "1", "path", "a/", []byte("8 gid=2\n"))
	f.Fuzz(func(t *testing.T, kind byte, key1, value1, key2, value2 string, data []byte) {
		var d draft
		d.record(key1, value1)
		d.record(key2, value2)
		d.number("size", sizeField, int64(len(data)))
		copy(d.header[sparseMapField.start:], data)
		d.header.seal(kind)
		stream := slices.Concat(d.recordsMember(), d.header[:], data, make([]byte, 3*tarBlockSize))
		r := tarReader{in: bytes.NewReader(stream), global: map[string]string{}}
		m, err := r.next()
		if err != nil || m.unusable != nil {
			return
		}
		if m.isRegular() && (totalLength(m.extents) != r.left || slices.ContainsFunc(m.extents, func(e extent) bool {
			return e.offset < 0 || e.end() < e.offset || e.end() > m.size
		})) {
			t.Errorf("extents %v for %d stored bytes of %d", m.extents, r.left, m.size)
		}
		if (accounts{}).decodeXattrs(m) == nil {
			if _, err := m.normalize(); err == nil && m.mode&^0o177777 != 0 {
				t.Errorf("mode %o", m.mode)
			}
		}
	})
}

func TestRecordLengthCountsItself(t *testing.T) {
	for size := range 1100 {
		var d draft
		d.record("k", string(make([]byte, size)))
		if !bytes.HasPrefix(d.records, []byte(strconv.Itoa(len(d.records))+" ")) {
			t.Errorf("a record of %d bytes starts with %.6q", len(d.records), d.records)
		}
	}
}
