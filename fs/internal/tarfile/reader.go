package tarfile

import (
	"archive/tar"
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Reader reads the GNU, pax, ustar and V7 formats.
type Reader struct {
	// IgnoreZeros reads on past end markers, as joined archives need. The last must be there.
	IgnoreZeros bool

	in          *bufio.Reader
	started     bool
	global      records
	globalBytes int64
	accounts    accounts

	left, padding int64  // of the current member's data
	headers       []byte // what archive/tar gets to see of the current member
}

// NewReader reads an archive that is not compressed.
func NewReader(in io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(in, 128<<10), global: records{}, accounts: accounts{}}
}

// Next passes over any unread data, and returns the next member. It returns
// io.EOF only once it has read all of the input, and found the archive whole.
func (r *Reader) Next() (*Member, error) {
	own, room := records{}, int64(maxRecordBytes)
	for {
		var b block
		if err := r.readHeader(&b, room < maxRecordBytes); err != nil {
			return nil, err
		}
		kind := b[kindOffset]
		switch kind {
		case tar.TypeXHeader, kindSunRecords, tar.TypeXGlobalHeader, tar.TypeGNULongName, tar.TypeGNULongLink, kindLabel:
		default:
			for key, value := range r.global {
				if _, overridden := own[key]; !overridden {
					own[key] = value
				}
			}
			return r.readMember(&b, own)
		}
		size, err := b.size()
		switch {
		case err != nil:
		case kind == kindLabel:
			err = skip(r.in, size)
		case kind == tar.TypeXGlobalHeader:
			err = r.readGlobal(size)
		case size > room:
			err = errLongRecords
		case kind == tar.TypeGNULongName:
			own["path"], err = r.readLongName(size)
		case kind == tar.TypeGNULongLink:
			own["linkpath"], err = r.readLongName(size)
		default:
			err = own.read(r.in, size)
		}
		if err != nil {
			return nil, err
		}
		if r.padding = Padding(size); kind != kindLabel && kind != tar.TypeXGlobalHeader {
			room -= size
		}
	}
}

// ReadData fills dst from the current member's data, which is its extents end to end.
func (r *Reader) ReadData(dst []byte) error {
	if int64(len(dst)) > r.left {
		return damaged("a member is shorter than its map")
	}
	r.left -= int64(len(dst))
	_, err := io.ReadFull(r.in, dst)
	return cutOff(err)
}

// readHeader returns the next block that is not blank. If promised, an extended header has announced one.
func (r *Reader) readHeader(b *block, promised bool) error {
	if err := skip(r.in, r.left+r.padding); err != nil {
		return err
	}
	r.left, r.padding = 0, 0
	for zeros := 0; ; zeros = min(zeros+BlockSize, EndMarkerSize) {
		*b = block{}
		_, err := io.ReadFull(r.in, b[:])
		blank, ended := *b == block{}, zeros == EndMarkerSize
		switch {
		case err != nil && (errors.Is(err, ErrCutOff) || !errors.Is(cutOff(err), ErrCutOff)):
			return err
		case promised && err != nil:
			return ErrCutOff
		case promised && blank:
			return damaged("its last member is missing")
		case blank && err != nil:
			return r.judgeEnd(ended)
		case blank:
			continue
		case ended && !r.IgnoreZeros:
			// A compressor's checksum comes last.
			_, err := r.in.WriteTo(io.Discard)
			return cmp.Or(err, ErrTrailingData)
		case zeros > 0 && !r.IgnoreZeros:
			return damaged("a header is blank")
		case err != nil && !r.started && !bytes.HasPrefix(b.field(modeField), []byte("000")):
			return ErrNotTar
		case err != nil:
			return ErrCutOff
		case ended: // the next archive starts afresh
			r.global, r.globalBytes = records{}, 0
		}
		if !r.started && !b.intact() {
			return ErrNotTar
		}
		r.started = true
		return nil
	}
}

func (r *Reader) judgeEnd(marked bool) error {
	switch {
	case marked:
		return io.EOF
	case r.started:
		return ErrNoEndMarker
	}
	return ErrCutOff
}

var errChecksum = damaged("a header has the wrong checksum")

func (b *block) size() (int64, error) {
	if !b.intact() {
		return 0, errChecksum
	}
	return parseNumber(b.field(sizeField))
}

func (r *Reader) readGlobal(size int64) error {
	if size > maxGlobalBytes-r.globalBytes {
		return errLongGlobal
	}
	added := records{}
	if err := added.read(r.in, size); err != nil {
		return err
	}
	maps.Copy(r.global, added)
	if len(added) > 0 {
		r.globalBytes += size
	}
	return nil
}

func (r *Reader) readLongName(size int64) (string, error) {
	if size > maxNameBytes {
		return "", errLongName
	}
	text, err := readText(r.in, size)
	name, _, _ := strings.Cut(text, "\x00")
	return name, err
}

// decode has archive/tar read a header, and apply the records that it knows.
func (r *Reader) decode(b block, all records) (*tar.Header, error) {
	encoded := make([]byte, 0, BlockSize)
	for _, key := range standardKeys {
		if value := all[key]; value != "" {
			encoded = appendRecord(encoded, key, value)
		}
	}
	if len(encoded) > maxNameBytes || len(all[sparsePrefix+"name"]) > maxNameBytes {
		return nil, errLongName
	}
	if b[kindOffset] == tar.TypeGNUSparse && b.intact() {
		b.seal(tar.TypeReg)
	}
	r.headers = append(appendExtendedHeader(r.headers[:0], encoded), b[:]...)
	h, err := tar.NewReader(bytes.NewReader(r.headers)).Next()
	switch {
	case err == nil || errors.Is(err, tar.ErrInsecurePath): // where a name may lead is the caller's matter
		return h, nil
	case !b.intact():
		return nil, errChecksum
	}
	return nil, damaged("a header is invalid")
}

var fileTypes = map[byte]uint32{
	tar.TypeSymlink: syscall.S_IFLNK, tar.TypeChar: syscall.S_IFCHR, tar.TypeBlock: syscall.S_IFBLK,
	tar.TypeDir: syscall.S_IFDIR, kindListedDir: syscall.S_IFDIR, tar.TypeFifo: syscall.S_IFIFO,
}

func (r *Reader) readMember(b *block, all records) (*Member, error) {
	h, err := r.decode(*b, all)
	if err != nil {
		return nil, err
	}
	m := &Member{
		Name: cmp.Or(all[sparsePrefix+"name"], h.Name), HardLink: h.Typeflag == tar.TypeLink,
		UID: uint32(h.Uid), GID: uint32(h.Gid), Atime: h.AccessTime, Mtime: h.ModTime,
	}
	if all["atime"] == "" {
		m.Atime = m.Mtime
	}
	// As POSIX asks, an unknown kind is a regular file.
	fileType := cmp.Or(fileTypes[h.Typeflag], syscall.S_IFREG)
	if h.Typeflag == tar.TypeReg && strings.HasSuffix(m.Name, "/") {
		fileType = syscall.S_IFDIR
	}
	m.Mode = fileType | uint32(h.Mode&0o7777)
	switch {
	case int(m.UID) != h.Uid || int(m.GID) != h.Gid:
		m.Unusable = fmt.Errorf("the owner %d:%d is out of range", h.Uid, h.Gid)
	case h.Typeflag == kindContinuation:
		m.Unusable = errors.New("it is the rest of a file that starts in another archive")
	case fileType == syscall.S_IFCHR || fileType == syscall.S_IFBLK:
		m.Device, m.Unusable = deviceOf(h, all)
	}
	if fileType == syscall.S_IFLNK || m.HardLink {
		m.Target = h.Linkname
	}
	m.Unusable = cmp.Or(m.Unusable, r.accounts.decodeXattrs(m, all))

	if h.Typeflag < tar.TypeLink || h.Typeflag > tar.TypeFifo { // those have no data, whatever their size says
		r.left, r.padding = h.Size, Padding(h.Size)
	}
	switch {
	case r.left > math.MaxInt64-BlockSize:
		err = damaged("a size is out of range")
	case fileType == syscall.S_IFDIR:
		m.Listing, err = r.readListing(h.Typeflag, all)
	case fileType == syscall.S_IFREG:
		err = r.readLayout(b, all, m)
	}
	if err != nil {
		return nil, fmt.Errorf("%.200s: %w", m.Name, err)
	}
	return m, nil
}

// deviceOf packs a device number as the kernel does, in 12 and 20 bits.
func deviceOf(h *tar.Header, all records) (device uint32, err error) {
	numbers := []int64{h.Devmajor, h.Devminor}
	for i, part := range []string{"major", "minor"} {
		if text := all[deviceRecordStem+part]; text != "" && err == nil {
			numbers[i], err = parseDecimal(text)
		}
	}
	if err == nil && (slices.Min(numbers) < 0 || numbers[0] >= 1<<12 || numbers[1] >= 1<<20) {
		err = fmt.Errorf("the device number %d:%d is out of range", numbers[0], numbers[1])
	}
	return uint32(unix.Mkdev(uint32(numbers[0]), uint32(numbers[1]))), err
}
