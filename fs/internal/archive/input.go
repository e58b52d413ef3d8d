package archive

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/rdcfs/rdcfs/fs/internal/compressed"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
)

// input is a stream, decompressed if need be, that should hold a tar archive.
type input struct {
	plain *bufio.Reader
	// format is nil for a plain stream. In any other, damage may show only after the data that it spoiled.
	format *compressed.Format
	tar    *tarfile.Reader
}

func openInput(ctx context.Context, r io.Reader) (*input, error) {
	const bufferSize = 128 << 10
	in := &input{plain: bufio.NewReaderSize(contextReader{ctx, r}, bufferSize)}
	start, err := in.peek(tarfile.BlockSize)
	if err != nil {
		return nil, err
	}
	// A name may look like a magic number.
	if !tarfile.StartsWithHeader(start) {
		in.format = compressed.Detect(start)
	}
	if in.format != nil {
		in.plain = bufio.NewReaderSize(contextReader{ctx, in.format.NewReader(in.plain)}, bufferSize)
	}
	in.tar = tarfile.NewReader(in.plain)
	return in, nil
}

type contextReader struct {
	ctx context.Context
	in  io.Reader
}

// Read keeps a compressed stream that is cut off from passing for an archive that lacks only its end marker.
func (r contextReader) Read(dst []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.in.Read(dst)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = tarfile.ErrCutOff
	}
	return n, err
}

// peek returns less only if that is all.
func (in *input) peek(size int) ([]byte, error) {
	start, err := in.plain.Peek(size)
	if errors.Is(err, io.EOF) {
		return start, nil
	}
	return start, err
}

var (
	errNoInput   = errors.New("the input is empty, with no tar archive in it; see whether the program that writes it failed")
	errNoMembers = errors.New("the archive has no members, as when tar fails, and --delete would empty the destination; " +
		"give --allow-empty if that is meant")
)

// first returns the first member, or io.EOF for an archive that has none.
func (in *input) first(opts ImportOptions) (*tarfile.Member, error) {
	start, err := in.peek(tarfile.BlockSize)
	if err != nil {
		return nil, err
	} else if len(start) == 0 {
		return nil, errNoInput
	}
	start = bytes.Clone(start)
	in.tar.IgnoreZeros = opts.IgnoreZeros
	m, err := in.tar.Next()
	switch {
	case errors.Is(err, tarfile.ErrNotTar):
		return nil, in.notTar(start)
	case errors.Is(err, io.EOF) && opts.Delete && !opts.AllowEmpty:
		return nil, errNoMembers
	case errors.Is(err, tarfile.ErrTrailingData):
		return nil, errors.New("the input starts with zeros, which end a tar archive; give --ignore-zeros if another follows them")
	}
	return m, err
}

const throughBsdtar = "convert it with 'bsdtar -cf - @FILE' and pipe that in"

// otherFormats are what people take for something that import reads.
var otherFormats = []struct{ magic, name, advice string }{
	{"PK\x03\x04", "a zip archive", throughBsdtar},
	{"PK\x05\x06", "a zip archive", throughBsdtar},
	{"07070", "a cpio archive", throughBsdtar},
	{"\xc7\x71", "a cpio archive", throughBsdtar},
	{"\x71\xc7", "a cpio archive", throughBsdtar},
	{"7z\xbc\xaf\x27\x1c", "a 7z archive", throughBsdtar},
	{"Rar!\x1a\x07", "a RAR archive", throughBsdtar},
	{"!<arch>\n", "an ar archive or a Debian package", throughBsdtar},
	{"\xed\xab\xee\xdb", "an RPM package", throughBsdtar},
	{"\x1f\x9d", "in the .Z format of compress(1)", "pipe it in through 'gzip -dc'"},
	{"\x5d\x00\x00", "in the lzma format", "pipe it in through 'xz -dc'"},
	{"\x02\x21\x4c\x18", "in lz4's legacy format", "pipe it in through 'lz4 -dc'"},
	{"LZIP", "in the lzip format", "pipe it in through 'lzip -dc'"},
	{"\x89LZO", "in the lzop format", "pipe it in through 'lzop -dc'"},
}

func (in *input) notTar(start []byte) error {
	subject := "the input"
	if in.format != nil {
		subject = "what the " + in.format.Name + " stream holds"
	}
	for _, other := range otherFormats {
		if bytes.HasPrefix(start, []byte(other.magic)) {
			return fmt.Errorf("%s is %s, and no tar archive: %s", subject, other.name, other.advice)
		}
	}
	if inner := compressed.Detect(start); inner != nil {
		return fmt.Errorf("%s is compressed again, with %s: pipe it in through '%s -dc'", subject, inner.Name, in.format.Name)
	}
	return fmt.Errorf("%s is no tar archive, plain or compressed with gzip, zstd, xz, bzip2 or lz4; to copy a single file, name it as the source",
		subject)
}

// CheckStart reads as far as a stream's first member, and returns the error
// that ImportTar would meet on the way.
func CheckStart(ctx context.Context, r io.Reader, opts ImportOptions) error {
	in, err := openInput(ctx, r)
	if err == nil {
		_, err = in.first(opts)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// IsTar reports whether a file is a tar archive, compressed or not.
func IsTar(ctx context.Context, file io.Reader) (bool, error) {
	in, err := openInput(ctx, file)
	if err != nil {
		return false, err
	}
	// An archive without members is its end marker, which tar pads to a record.
	// Other runs of zeros start disk images.
	const recordSize = 20 * tarfile.BlockSize
	start, err := in.peek(recordSize + 1)
	if tarfile.StartsWithHeader(start) {
		return true, nil
	}
	blank := len(bytes.TrimLeft(start, "\x00")) == 0
	return blank && (len(start) == recordSize || len(start) == tarfile.EndMarkerSize), err
}
