package main

import (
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
			return runFilter(cmd, args, codedIn, func(out io.Writer, in io.Reader) error {
				return decompressStream(out, in, options)
			})
		},
	}
	flags.register(cmd)
	return cmd
}

func decompressStream(out io.Writer, in io.Reader, options stream.Options) error {
	head := &headRecorder{in: in}
	r, err := stream.NewReader(head, options)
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

// hint names flags that suit the input better than the options that failed.
func (h *headRecorder) hint(failed stream.Options) string {
	if !h.ended {
		if _, err := io.CopyN(io.Discard, h, int64(headSize-len(h.head))); err != nil && !h.ended {
			return ""
		}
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
