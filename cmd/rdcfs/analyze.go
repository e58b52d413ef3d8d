package main

import (
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/cmd/rdcfs/internal/sample"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newAnalyzeCommand() *cobra.Command {
	var asJSON jsonFlag
	cmd := &cobra.Command{
		Use:   "analyze PATH",
		Short: "Show what each codec would make of a directory",
		Long: `Sample the blocks of a directory or a file, anywhere on the system, and show the
size and the speed on one core that each codec would give. Holes are left out,
and so is what sharing equal blocks would save.`,
		Example: "  rdcfs analyze ~/Documents",
		Args:    operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := watch(cmd, "sampling", func(w admin.Watcher) (sample.Report, error) {
				return sample.Analyze(cmd.Context(), args[0], w)
			})
			if err != nil {
				return err
			}
			return printResult(cmd, asJSON, report, describeAnalysis)
		},
	}
	asJSON.register(cmd)
	return cmd
}

func describeAnalysis(w io.Writer, report sample.Report) {
	const barWidth = 24
	fmt.Fprintf(w, "%s of %s; sampled %s\n\n", count(report.Files, "file"), size(report.LogicalBytes), size(report.SampledBytes))
	rows := [][]string{{"CODEC", "SIZE", "", "STORED", "WRITE MB/s", "READ MB/s"}}
	for _, c := range report.Codecs {
		filled := min(int(math.Ceil(c.Ratio*barWidth)), barWidth)
		rows = append(rows, []string{
			c.Codec.String(), strings.Repeat("█", filled) + strings.Repeat("·", barWidth-filled),
			fmt.Sprintf("%.1f%%", 100*c.Ratio), size(c.StoredBytes),
			fmt.Sprintf("%.0f", c.EncodeSpeed/1e6), fmt.Sprintf("%.0f", c.DecodeSpeed/1e6),
		})
	}
	printTable(w, "llrrrr", rows)
}
