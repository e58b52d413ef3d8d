package archive

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"syscall"
	"time"
)

// maxRecordsSize bounds the pax records of one member, and the global ones.
const maxRecordsSize = 64 << 20

var errCutOff = fmt.Errorf("the tar stream is cut off: %w", io.ErrUnexpectedEOF)

// member is a file in a tar stream.
type member struct {
	metadata
	name    string
	kind    byte
	extents []extent // where the data that follows belongs
	records map[string]string
	// unusable says why a member that is well-formed cannot be imported.
	unusable error
}

// tarReader reads the GNU, pax, ustar and V7 formats.
type tarReader struct {
	in      io.Reader
	global  map[string]string
	left    int64 // of the current member's data
	padding int64
	started bool
}

// readFull reads bytes that the stream has promised.
func (r *tarReader) readFull(dst []byte) error {
	_, err := io.ReadFull(r.in, dst)
	return cutOff(err)
}

func cutOff(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutOff
	}
	return err
}

// readData fills dst from the current member's data.
func (r *tarReader) readData(dst []byte) error {
	if int64(len(dst)) > r.left {
		return fmt.Errorf("%w: a member is shorter than its map", errMalformed)
	}
	r.left -= int64(len(dst))
	return r.readFull(dst)
}

func (r *tarReader) expect(size int64) error {
	if size < 0 || size > math.MaxInt64-tarBlockSize {
		return fmt.Errorf("%w: a size is out of range", errMalformed)
	}
	r.left, r.padding = size, padding(size)
	return nil
}

// readHeader passes over any unread data. At the end marker, it returns io.EOF.
func (r *tarReader) readHeader(h *header) error {
	if _, err := io.CopyN(io.Discard, r.in, r.left+r.padding); err != nil {
		return cutOff(err)
	}
	r.left, r.padding = 0, 0
	if err := r.readFull(h[:]); err != nil {
		return err
	}
	if *h == (header{}) {
		if err := r.readFull(h[:]); err != nil {
			return err
		} else if *h != (header{}) {
			return fmt.Errorf("%w: a header is blank", errMalformed)
		}
		return io.EOF
	}
	if valid := h.valid(); !valid && !r.started {
		return errors.New("the input is no tar stream, whether plain or compressed with gzip or zstd")
	} else if !valid {
		return fmt.Errorf("%w: a header has the wrong checksum", errMalformed)
	}
	r.started = true
	size, err := parseNumber(h.field(sizeField))
	return cmp.Or(err, r.expect(size))
}

// next returns the next member, or io.EOF at the end marker.
func (r *tarReader) next() (*member, error) {
	var h header
	records := map[string]string{}
	for {
		if err := r.readHeader(&h); errors.Is(err, io.EOF) && len(records) > 0 {
			return nil, fmt.Errorf("%w: its last member is missing", errMalformed)
		} else if err != nil {
			return nil, err
		}
		var err error
		switch h[kindOffset] {
		case kindRecords, kindSunRecords:
			err = r.readRecords(records)
		case kindGlobal:
			err = r.readRecords(r.global)
		case kindLongName:
			records["path"], err = r.readLongName()
		case kindLongLink:
			records["linkpath"], err = r.readLongName()
		case kindLabel:
		default:
			all := maps.Clone(r.global)
			maps.Copy(all, records)
			return r.readMember(&h, all)
		}
		if err != nil {
			return nil, err
		}
	}
}

// readText reads all of the current data, and allocates only for what arrives.
func (r *tarReader) readText(limit int) (string, error) {
	if r.left > int64(limit) {
		return "", fmt.Errorf("%w: an extended header is too large", errMalformed)
	}
	var text strings.Builder
	_, err := io.CopyN(&text, r.in, r.left)
	r.left = 0
	return text.String(), cutOff(err)
}

func (r *tarReader) readLongName() (string, error) {
	text, err := r.readText(maxRecordsSize)
	name, _, _ := strings.Cut(text, "\x00")
	return name, err
}

// readRecords adds records of the form "LENGTH KEY=VALUE\n".
func (r *tarReader) readRecords(records map[string]string) error {
	limit := maxRecordsSize
	for key, value := range records {
		limit -= len(key) + len(value)
	}
	text, err := r.readText(limit)
	if err != nil {
		return err
	}
	var sparseMap []string
	for text != "" && text[0] != 0 {
		digits, _, _ := strings.Cut(text, " ")
		length, err := parseDecimal(digits)
		if err != nil || length < int64(len(digits))+2 || length > int64(len(text)) || text[length-1] != '\n' {
			return fmt.Errorf("%w: a pax record has the wrong length", errMalformed)
		}
		key, value, found := strings.Cut(text[len(digits)+1:length-1], "=")
		if text = text[length:]; !found {
			return fmt.Errorf("%w: a pax record has no value", errMalformed)
		}
		// The oldest pax form of a sparse map repeats these two keys.
		if key == sparsePrefix+"offset" || key == sparsePrefix+"numbytes" {
			sparseMap = append(sparseMap, value)
		} else {
			records[key] = value
		}
	}
	if sparseMap != nil {
		records[sparsePrefix+"map"] = strings.Join(sparseMap, ",")
	}
	return nil
}

// fields reads values that a record may override, and keeps the first error.
type fields struct {
	header  *header
	records map[string]string
	err     error
}

func (f *fields) plain(s span) int64 {
	n, err := parseNumber(f.header.field(s))
	f.err = cmp.Or(f.err, err)
	return n
}

func (f *fields) number(key string, s span) int64 {
	if f.records[key] == "" {
		return f.plain(s)
	}
	n, err := parseDecimal(f.records[key])
	f.err = cmp.Or(f.err, err)
	return n
}

func (f *fields) time(key string, otherwise time.Time) time.Time {
	if f.records[key] == "" {
		return otherwise
	}
	t, err := parseTime(f.records[key])
	f.err = cmp.Or(f.err, err)
	return t
}

func (f *fields) name() string {
	name := untilNUL(f.header.field(nameField))
	if prefix := untilNUL(f.header.field(prefixField)); prefix != "" && untilNUL(f.header.field(magicField)) == "ustar" {
		name = prefix + "/" + name
	}
	return cmp.Or(f.records[sparsePrefix+"name"], f.records["path"], name)
}

var fileTypes = map[byte]uint32{
	kindSymlink: syscall.S_IFLNK, kindCharDevice: syscall.S_IFCHR, kindBlockDevice: syscall.S_IFBLK,
	kindDir: syscall.S_IFDIR, kindListedDir: syscall.S_IFDIR, kindFIFO: syscall.S_IFIFO,
}

func (r *tarReader) readMember(h *header, records map[string]string) (*member, error) {
	f := fields{header: h, records: records}
	m := &member{name: f.name(), kind: h[kindOffset], records: records}
	// As POSIX asks, an unknown kind is a regular file.
	m.mode = cmp.Or(fileTypes[m.kind], syscall.S_IFREG)
	if slices.Contains([]byte{0, kindRegular}, m.kind) && strings.HasSuffix(m.name, "/") {
		m.mode = syscall.S_IFDIR
	}
	m.mode |= uint32(f.plain(modeField) & 0o7777)
	m.mtime = f.time("mtime", time.Unix(f.plain(mtimeField), 0))
	m.atime = f.time("atime", m.mtime)
	uid, gid := f.number("uid", uidField), f.number("gid", gidField)
	if m.uid, m.gid = uint32(uid), uint32(gid); int64(m.uid) != uid || int64(m.gid) != gid {
		m.unusable = fmt.Errorf("the owner %d:%d is out of range", uid, gid)
	}
	switch {
	case m.isSymlink() || m.kind == kindHardLink:
		m.target = cmp.Or(records["linkpath"], untilNUL(h.field(linkField)))
	case m.isDevice():
		err := m.setDevice(f.number("SCHILY.devmajor", majorField), f.number("SCHILY.devminor", minorField))
		m.unusable = cmp.Or(m.unusable, err)
	case m.kind == kindContinuation:
		m.unusable = errors.New("it is the rest of a file that starts in another archive")
	}
	stored := f.number("size", sizeField)
	if kindHardLink <= m.kind && m.kind <= kindFIFO {
		stored = 0
	}
	if err := cmp.Or(f.err, r.expect(stored)); err != nil || !m.isRegular() {
		return m, err
	}
	return m, r.readLayout(h, m)
}

// hasTrailingData reads on from the end marker to the end of the stream, which
// is where a compressor's checksum is verified.
func (r *tarReader) hasTrailingData() (bool, error) {
	found, err := drain(r.in)
	return found, cutOff(err)
}

// drain reads to the end, and reports whether there was anything but zeros.
func drain(in io.Reader) (found bool, err error) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := in.Read(buffer)
		found = found || slices.ContainsFunc(buffer[:n], func(b byte) bool { return b != 0 })
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return found, err
		}
	}
}
