package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/codec/stream"
)

func newCompressCommand() *cobra.Command {
	var flags streamFlags
	cmd := &cobra.Command{
		Use:   "compress [IN [OUT]]",
		Short: "Compress a file or a stream",
		Long: `Compress IN into OUT, in one of the classic RDC, LZW, RLE and RLW formats. Its
lzw is not the .Z format of compress(1).

` + filterHelp,
		Example: `  rdcfs compress notes.txt notes.rdc
  tar -c src | rdcfs compress --max > src.tar.rdc
  rdcfs compress --format lzw --bits 12 notes.txt notes.lzw`,
		Args: operands(0, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			options, err := flags.options(cmd)
			if err != nil {
				return err
			}
			return filter{"compressing", codedOut, options, flags.force, compressStream}.run(cmd, args)
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&flags.max, "max", false, "search for the smallest output (rdc and rdc32 only)")
	return cmd
}

func compressStream(out io.Writer, in io.Reader, options stream.Options) error {
	w, err := stream.NewWriter(out, options)
	if err != nil {
		return err
	}
	if _, err := io.CopyBuffer(w, in, make([]byte, 256<<10)); err != nil {
		return err
	}
	return w.Close()
}

// streamFlags are the flags that compress and decompress share.
type streamFlags struct {
	format string
	bits   int
	max    bool
	force  bool
}

func (f *streamFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.format, "format", "rdc", "stream `FORMAT`: rdc, rdc32, lzw, lzw-fixed, rle or rlw")
	cmd.Flags().IntVar(&f.bits, "bits", 0, "widest LZW code, `N` from 12 to 14 (default 14 for lzw, 12 for lzw-fixed)")
	cmd.Flags().BoolVarP(&f.force, "force", "f", false, "replace OUT without asking")
}

func (f *streamFlags) options(cmd *cobra.Command) (stream.Options, error) {
	format, err := stream.ParseFormat(f.format)
	if err != nil {
		return stream.Options{}, usagef("%w", err)
	}
	options := stream.Options{Format: format, Bits: format.DefaultBits(), Max: f.max}
	if cmd.Flags().Changed("bits") {
		// To the library, 0 means the default.
		if options.Bits = f.bits; f.bits == 0 {
			return stream.Options{}, usagef("bits must be 12, 13 or 14, not 0")
		}
	}
	if err := options.Validate(); err != nil {
		return stream.Options{}, usagef("%w", err)
	}
	return options, nil
}
