package tarfile

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
)

// A pax extended header is a member of records, each "LENGTH KEY=VALUE\n", that
// add to the header of the member after it.

const (
	sparsePrefix     = "GNU.sparse."
	xattrPrefix      = "SCHILY.xattr."
	bsdXattrPrefix   = "LIBARCHIVE.xattr."
	aclPrefix        = "SCHILY.acl."
	selinuxRecord    = "RHT.security.selinux"
	listingRecord    = "GNU.dumpdir"
	deviceRecordStem = "SCHILY.dev"
)

// standardKeys are the records that archive/tar applies.
var standardKeys = []string{"path", "linkpath", "size", "uid", "gid", "mtime", "atime"}

var ownKeys = []string{sparsePrefix, xattrPrefix, bsdXattrPrefix, aclPrefix, selinuxRecord, listingRecord, deviceRecordStem}

func isKnown(key string) bool {
	return slices.Contains(standardKeys, key) || slices.ContainsFunc(ownKeys, func(own string) bool { return strings.HasPrefix(key, own) })
}

type records map[string]string

var errRecord = damaged("a pax record is malformed")

// read adds the records in the next size bytes, but for those that nothing here uses.
func (all records) read(in *bufio.Reader, size int64) error {
	var sparseMap strings.Builder
	for size > 0 {
		// Some tars count their padding.
		if next, err := in.Peek(1); err != nil || next[0] == 0 {
			break
		}
		key, value, length, err := readRecord(in, size)
		if err != nil {
			return err
		}
		size -= length
		switch {
		case key == sparsePrefix+"offset" || key == sparsePrefix+"numbytes":
			// The oldest pax form of a sparse map repeats these two keys.
			sparseMap.WriteString(value + ",")
			all[sparsePrefix+"map"] = sparseMap.String()
		case len(all) == maxRecords:
			return errLongRecords
		case isKnown(key):
			all[key] = value
		}
	}
	return skip(in, size)
}

func readRecord(in *bufio.Reader, room int64) (key, value string, length int64, err error) {
	digits, err := in.ReadSlice(' ')
	if errors.Is(err, bufio.ErrBufferFull) {
		return "", "", 0, errRecord
	} else if err != nil {
		return "", "", 0, cutOff(err)
	}
	length, err = parseDecimal(string(digits[:len(digits)-1]))
	if err != nil || length <= int64(len(digits)) || length > room {
		return "", "", 0, errRecord
	}
	text, err := readText(in, length-int64(len(digits)))
	if err != nil {
		return "", "", 0, err
	}
	text, ended := strings.CutSuffix(text, "\n")
	key, value, found := strings.Cut(text, "=")
	if !ended || !found {
		return "", "", 0, errRecord
	}
	return key, value, length, nil
}

// readText allocates only for what arrives.
func readText(in *bufio.Reader, size int64) (string, error) {
	var text strings.Builder
	for left := int(size); left > 0; {
		part, err := in.Peek(min(left, in.Size()))
		if err != nil {
			return "", cutOff(err)
		}
		text.Grow(len(part)) // it doubles, where Write would add a quarter
		text.Write(part)
		if err := skip(in, int64(len(part))); err != nil {
			return "", err
		}
		left -= len(part)
	}
	return text.String(), nil
}

func skip(in *bufio.Reader, size int64) error {
	for size > 0 {
		n, err := in.Discard(int(min(size, 1<<30)))
		if size -= int64(n); err != nil {
			return cutOff(err)
		}
	}
	return nil
}

func appendRecord(dst []byte, key, value string) []byte {
	// The length counts its own digits.
	rest := len(" =\n") + len(key) + len(value)
	length := rest + len(strconv.Itoa(rest))
	length = rest + len(strconv.Itoa(length))
	dst = append(strconv.AppendInt(dst, int64(length), 10), ' ')
	return append(append(append(append(dst, key...), '='), value...), '\n')
}

// extendedHeader lacks only its size, kind and checksum.
var extendedHeader = func() block {
	var out bytes.Buffer
	if err := tar.NewWriter(&out).WriteHeader(&tar.Header{Name: "./PaxHeaders/records", Mode: 0o644}); err != nil {
		panic(err)
	}
	return block(out.Bytes())
}()

// appendExtendedHeader adds the member that holds the encoded records, if there are any.
func appendExtendedHeader(dst, encoded []byte) []byte {
	if len(encoded) == 0 {
		return dst
	}
	b, size := extendedHeader, int64(len(encoded))
	b.putOctal(sizeField, size)
	b.seal(tar.TypeXHeader)
	return append(append(append(dst, b[:]...), encoded...), make([]byte, Padding(size))...)
}
