package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/stream"
)

func newDecompressCommand() *cobra.Command {
	var flags streamFlags
	cmd := &cobra.Command{
		Use:   "decompress [IN [OUT]]",
		Short: "Decompress a file or a stream",
		Long: `Decompress IN into OUT. The formats have no header, so name the one that IN
has; if another fits better, the error says which.

` + filterHelp,
		Example: `  rdcfs decompress notes.rdc notes.txt
  rdcfs decompress < src.tar.rdc | tar -x
  rdcfs decompress --format lzw --bits 12 notes.lzw notes.txt`,
		Args: operands(0, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			options, err := flags.options(cmd)
			if err != nil {
				return err
			}
			return filter{"decompressing", codedIn, options, flags.force, decompressStream}.run(cmd, args)
		},
	}
	flags.register(cmd)
	return cmd
}

func decompressStream(out io.Writer, in io.Reader, options stream.Options) error {
	head := &headRecorder{in: in}
	if err := head.refuseOtherFormats(options); err != nil {
		return err
	}
	r, err := stream.NewReader(io.MultiReader(bytes.NewReader(head.head), head), options)
	if err != nil {
		return err
	}
	if _, err = r.WriteTo(out); errors.Is(err, codec.ErrCorrupt) {
		return fmt.Errorf("cannot decode as %v: %w%s", options.Format, err, head.hint(options))
	}
	return err
}

// headSize is enough of a stream to tell the formats apart.
const headSize = 256 << 10

// headRecorder keeps the start of an input that may be a pipe.
type headRecorder struct {
	in    io.Reader
	head  []byte
	ended bool
}

func (h *headRecorder) Read(p []byte) (int, error) {
	n, err := h.in.Read(p)
	h.head = append(h.head, p[:min(n, headSize-len(h.head))]...)
	h.ended = errors.Is(err, io.EOF)
	return n, err
}

// readUpTo adds to the head until it has size bytes, or the input ends.
func (h *headRecorder) readUpTo(size int) error {
	if h.ended {
		return nil
	}
	if _, err := io.CopyN(io.Discard, h, int64(size-len(h.head))); !h.ended {
		return err
	}
	return nil
}

// otherFormats are what people take for something that decompress reads.
var otherFormats = []struct{ magic, name, tool string }{
	{"\x1f\x9d", "the .Z format of compress(1), which is not rdcfs's lzw", "uncompress' or 'gzip -d"},
	{"\x1f\x8b\x08", "the gzip format", "gzip -d"},
	{"\xfd7zXZ\x00", "the xz format", "xz -d"},
	{"\x28\xb5\x2f\xfd", "the zstd format", "zstd -d"},
	{"\x50\x2a\x4d\x18", "the zstd format", "zstd -d"},
	{"BZh", "the bzip2 format", "bzip2 -d"},
	{"\x04\x22\x4d\x18", "the lz4 format", "lz4 -d"},
	{"PK\x03\x04", "the zip format", "unzip"},
	{"7z\xbc\xaf\x27\x1c", "the 7z format", "7z x"},
}

// refuseOtherFormats looks before anything is decoded, since any bytes at all decode as RLE.
func (h *headRecorder) refuseOtherFormats(options stream.Options) error {
	const longestMagic = 6
	if err := h.readUpTo(longestMagic); err != nil {
		return err
	}
	for _, other := range otherFormats {
		if !bytes.HasPrefix(h.head, []byte(other.magic)) {
			continue
		}
		// One of our streams may start with the same bytes.
		if err := h.readUpTo(headSize); err != nil || slices.Contains(stream.Guess(h.head, len(h.head) < headSize), options) {
			return err
		}
		return otherFormatError{other.name, other.tool}
	}
	return nil
}

type otherFormatError struct{ name, tool string }

func (e otherFormatError) Error() string { return "it is in " + e.name + "; use '" + e.tool + "'" }
func (e otherFormatError) Unwrap() error { return codec.ErrCorrupt }

// hint names flags that suit the input better than the options that failed.
func (h *headRecorder) hint(failed stream.Options) string {
	if h.readUpTo(headSize) != nil {
		return ""
	}
	fitting := stream.Guess(h.head, len(h.head) < headSize)
	switch {
	case len(fitting) == 0:
		return ""
	case slices.Contains(fitting, failed):
		return "" // the format is right, and the damage comes later
	case fitting[0].Bits == 0:
		return fmt.Sprintf("; try --format %v", fitting[0].Format)
	default:
		return fmt.Sprintf("; try --format %v --bits %d", fitting[0].Format, fitting[0].Bits)
	}
}
