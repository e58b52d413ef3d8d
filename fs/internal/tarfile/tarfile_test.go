package tarfile

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
)

var endMarker = make([]byte, EndMarkerSize)

// forge makes a member of any kind, with records given as keys and values in turn.
func forge(kind byte, data []byte, pairs ...string) []byte {
	var encoded []byte
	for pair := range slices.Chunk(pairs, 2) {
		encoded = appendRecord(encoded, pair[0], pair[1])
	}
	b := extendedHeader
	b.putOctal(sizeField, int64(len(data)))
	if kind == tar.TypeGNUSparse {
		copy(b[sparseMapField.start:], data)
	}
	b.seal(kind)
	return slices.Concat(appendExtendedHeader(nil, encoded), b[:], data, make([]byte, Padding(int64(len(data)))))
}

func readAll(stream []byte, ignoreZeros bool) (members []*Member, err error) {
	r := NewReader(bytes.NewReader(stream))
	for r.IgnoreZeros = ignoreZeros; ; {
		m, err := r.Next()
		if err != nil {
			return members, err
		}
		members = append(members, m)
	}
}

func roundTrip(t *testing.T, m *Member) *Member {
	t.Helper()
	encoded, err := m.Encode()
	if err != nil {
		t.Fatal(err)
	}
	back, err := NewReader(bytes.NewReader(encoded)).Next()
	if err != nil {
		t.Fatal(err)
	}
	return back
}

func TestHowAnArchiveEnds(t *testing.T) {
	one := forge(tar.TypeReg, []byte("data"), "path", "a")
	whole := slices.Concat(one, endMarker)
	for name, test := range map[string]struct {
		stream          []byte
		plain, ignoring error
	}{
		"whole":             {whole, io.EOF, io.EOF},
		"padded oddly":      {slices.Concat(whole, make([]byte, 700)), io.EOF, io.EOF},
		"no members":        {endMarker, io.EOF, io.EOF},
		"nothing":           {nil, ErrCutOff, ErrCutOff},
		"text":              {[]byte("hi\n"), ErrNotTar, ErrNotTar},
		"no marker":         {one, ErrNoEndMarker, ErrNoEndMarker},
		"half a marker":     {whole[:len(whole)-BlockSize], ErrNoEndMarker, ErrNoEndMarker},
		"cut in a header":   {one[:300], ErrCutOff, ErrCutOff},
		"cut after records": {one[:2*BlockSize], ErrCutOff, ErrCutOff},
		"cut in data":       {one[:len(one)-1], ErrCutOff, ErrCutOff},
		"records alone":     {slices.Concat(one[:2*BlockSize], endMarker), ErrDamaged, ErrDamaged},
		"joined":            {slices.Concat(whole, whole), ErrTrailingData, io.EOF},
		"joined and cut":    {slices.Concat(whole, one), ErrTrailingData, ErrNoEndMarker},
		"garbage after":     {slices.Concat(whole, bytes.Repeat([]byte("x"), 600)), ErrTrailingData, ErrDamaged},
		"a blank header":    {slices.Concat(one, endMarker[:BlockSize], whole), ErrDamaged, io.EOF},
	} {
		for ignoreZeros, want := range map[bool]error{false: test.plain, true: test.ignoring} {
			if _, err := readAll(test.stream, ignoreZeros); !errors.Is(err, want) {
				t.Errorf("%s, ignoring zeros %t: %v, want %v", name, ignoreZeros, err, want)
			}
		}
	}
}

func TestLimitsAreNamed(t *testing.T) {
	claiming := func(kind byte, size int64) []byte {
		b := extendedHeader
		b.putOctal(sizeField, size)
		b.seal(kind)
		return b[:]
	}
	var many []string
	for i := range maxRecords + 1 {
		many = append(many, xattrPrefix+strconv.Itoa(i), "")
	}
	const size = sparsePrefix + "size"
	for i, test := range []struct {
		stream []byte
		want   error
	}{
		{forge(tar.TypeReg, fmt.Appendf(nil, "%-512s", "5000000\n"), size, "9", sparsePrefix+"major", "1"), errLongMap},
		{forge(tar.TypeReg, nil, size, "9", sparsePrefix+"map", strings.Repeat("0,0,", MaxExtents+1)), errLongMap},
		{forge(tar.TypeReg, nil, "path", strings.Repeat("a", maxNameBytes)), errLongName},
		{forge(tar.TypeReg, nil, many...), errLongRecords},
		{claiming(tar.TypeGNULongName, maxNameBytes+1), errLongName},
		{claiming(tar.TypeXHeader, maxRecordBytes+1), errLongRecords},
		{claiming(tar.TypeXGlobalHeader, maxGlobalBytes+1), errLongGlobal},
		{claiming(kindListedDir, maxRecordBytes+1), errLongListing},
	} {
		if _, err := readAll(test.stream, false); !errors.Is(err, test.want) {
			t.Errorf("%d: %v, want %v", i, err, test.want)
		}
	}
}

// archive/tar alone would refuse both the map and the attributes.
func TestLargeMapsAndAttributesComeBack(t *testing.T) {
	when := time.Unix(-5, 25)
	m := &Member{Name: "large", Mode: syscall.S_IFREG | 0o644, UID: 1 << 30, Atime: when, Mtime: when, Xattrs: map[string][]byte{}}
	for i := range int64(MaxExtents + 10) {
		m.Size += 1<<12 + i%2<<20
		m.Extents = append(m.Extents, Extent{m.Size - 1, 1})
	}
	for i := range 40 {
		m.Xattrs[fmt.Sprint("user.", i)] = bytes.Repeat([]byte{byte(i)}, 64<<10)
	}
	if m.Extents = FitMap(m.Extents); len(m.Extents) != (MaxExtents+10)/2+1 {
		t.Errorf("%d extents are left", len(m.Extents))
	}
	if !reflect.DeepEqual(roundTrip(t, m), m) {
		t.Error("the member came back changed")
	}
}

func TestAccessListsAsText(t *testing.T) {
	const base = "user::rw-,group::r--,other::---,mask::rw-,"
	members, _ := readAll(slices.Concat(
		forge(tar.TypeReg, nil, aclPrefix+"access", base+"user:no-such-user:r--:12"),
		forge(tar.TypeReg, nil, aclPrefix+"access", base+"user:no-such-user:r--"),
	), false)
	list, err := acl.Parse(members[0].Xattrs[acl.AccessXattr])
	if text := formatACL(list); err != nil || text != "user::rw-\nuser:12:r--\ngroup::r--\nmask::rw-\nother::---\n" {
		t.Errorf("the list is %q, %v", text, err)
	}
	if got := members[1].UnknownAccounts; !slices.Equal(got, []string{"no-such-user"}) {
		t.Errorf("the unknown accounts are %q", got)
	}
}

func TestSignedChecksumsOfOldTars(t *testing.T) {
	b := extendedHeader
	copy(b.field(nameField), "\xff\xfe\x00")
	b.putOctal(checksumField, b.checksum()-2*256)
	if members, err := readAll(slices.Concat(b[:], endMarker), false); !errors.Is(err, io.EOF) || len(members) != 1 {
		t.Errorf("%d members, %v", len(members), err)
	}
}

func TestRecordLengthCountsItself(t *testing.T) {
	for size := range 1100 {
		record := appendRecord(nil, "k", string(make([]byte, size)))
		if !bytes.HasPrefix(record, []byte(strconv.Itoa(len(record))+" ")) {
			t.Errorf("a record of %d bytes starts with %.6q", len(record), record)
		}
	}
}

func FuzzReader(f *testing.F) {
	const size = sparsePrefix + "size"
	f.Add(byte(tar.TypeReg), size, "900", sparsePrefix+"map", "0,2,800,2", []byte("data"))
	f.Add(byte(tar.TypeReg), size, "900", sparsePrefix+"major", "1", append(encodeDataMap([]Extent{{5, 1}}, 900), 'x'))
	f.Add(byte(tar.TypeGNUSparse), "mtime", "-1.5", aclPrefix+"access", "u::rw,u:1:r,g::r,m::r,o::-", []byte{})
	f.Add(byte(tar.TypeXGlobalHeader), "uid", "1", "path", "a/", []byte("8 gid=2\n"))
	f.Add(byte(tar.TypeXHeader), bsdXattrPrefix+"user.a%20", "MQ", deviceRecordStem+"major", "1", []byte("9 path=a\n"))
	f.Add(byte(kindListedDir), "path", "d", xattrPrefix+"user.%3D", "", []byte("Ya\x00Rb\x00Tc\x00\x00"))
	f.Fuzz(func(t *testing.T, kind byte, key1, value1, key2, value2 string, data []byte) {
		r := NewReader(bytes.NewReader(slices.Concat(forge(kind, data, key1, value1, key2, value2), forge(tar.TypeChar, nil), endMarker)))
		m, err := r.Next()
		if err != nil || m.Unusable != nil {
			return
		}
		if m.Mode&syscall.S_IFMT == syscall.S_IFREG && (TotalLength(m.Extents) != r.left || slices.ContainsFunc(m.Extents, func(e Extent) bool {
			return e.Offset < 0 || e.End() < e.Offset || e.End() > m.Size
		})) {
			t.Errorf("extents %v for %d stored bytes of %d", m.Extents, r.left, m.Size)
		}
		if m.Listing != nil && slices.Contains(slices.Collect(m.Listing.Names()), "") {
			t.Error("a listing has an empty name")
		}
		// An access list may be readable as text, and still not valid.
		delete(m.Xattrs, acl.AccessXattr)
		delete(m.Xattrs, acl.DefaultXattr)
		if TotalLength(m.Extents) < m.Size || strings.ContainsRune(m.Name, 0) || strings.HasSuffix(m.Name, "/") {
			return // writing these takes their data, or a volume's rules for names
		}
		if back := roundTrip(t, m); back.Name != m.Name || back.Target != m.Target || back.Mode != m.Mode ||
			back.UID != m.UID || back.Size != m.Size || !reflect.DeepEqual(back.Xattrs, m.Xattrs) {
			t.Errorf("%+v came back as %+v", m, back)
		}
	})
}
