package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/codec/stream"
)

// confirmReplacing catches a pattern that matched two files, and so made one of them OUT.
func (f filter) confirmReplacing(cmd *cobra.Command, in, out string) error {
	terminal := askingTerminal(cmd)
	if terminal == nil {
		if f.looksLikeAnInput(in, out) {
			return fmt.Errorf("%s was not replaced, since it looks like a second input; name another output, or give --force", out)
		}
		return nil
	}
	if yes, err := ask(cmd, terminal, "replace "+quote(out)+"?"); yes || err != nil {
		return err
	}
	return fmt.Errorf("%s was not replaced; name another output, or give --force", out)
}

// looksLikeAnInput reports whether OUT has IN's extension, and is nothing that an earlier run could have written.
func (f filter) looksLikeAnInput(in, out string) bool {
	if extension := filepath.Ext(in); extension == "" || extension != filepath.Ext(out) {
		return false
	}
	file, err := os.Open(out)
	if err != nil {
		return true
	}
	defer file.Close() //nolint:errcheck // it is only read
	head, err := io.ReadAll(io.LimitReader(file, headSize))
	format := stream.Options{Format: f.options.Format, Bits: f.options.Bits}
	isCoded := slices.Contains(stream.Guess(head, len(head) < headSize), format)
	return err != nil || isCoded == (f.coded == codedIn)
}
