package main

import (
	"fmt"
	"io"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/blockstore"
)

// version rises with each release. The package takes its number from here.
const version = "3.0.0"

type versionReport struct {
	Version string `json:"version"`
	Format  int    `json:"format"`
	Go      string `json:"go"`
}

func programVersion() string {
	return fmt.Sprintf("%s, store format %d", version, blockstore.FormatVersion)
}

func newVersionCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Show the version of the program and of its store format",
		Example: "  rdcfs version",
		Args:    operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			report := versionReport{version, blockstore.FormatVersion, runtime.Version()}
			return printResult(cmd, asJSON, report, func(w io.Writer, _ versionReport) { fmt.Fprintln(w, "rdcfs", programVersion()) })
		},
	}
	asJSON.register(cmd)
	return cmd
}
