package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/dustin/go-humanize"
)

// row is a line of the table, with the ratio to a peer that rdcfs aims at, if any.
type row struct {
	name, peer string
	target     float64
	isSize     bool // smaller is better
}

var (
	rowWrite        = row{"Write the large file, MB/s", btrfsLZOName, 1.2, false}
	rowSecondCopy   = row{"Write it a second time, MB/s", btrfsLZOName, 0, false}
	rowLargeSize    = row{"Its stored size, %", btrfsLZOName, 0.95, true}
	rowRead         = row{"Read it, MB/s", btrfsLZOName, 1, false}
	rowRandomReads  = row{"Random 4 KiB reads/s", btrfsLZOName, 3, false}
	rowRandomWrites = row{"Random 4 KiB overwrites/s", btrfsLZOName, 1, false}
	rowAppends      = row{"100-byte appends/s", btrfsLZOName, 1.5, false}
	rowSyncs        = row{"4 KiB appends with fsync/s", btrfsLZOName, 1.5, false}
	rowUnpack       = row{"Unpack the tree, files/s", bindfsName, 1, false}
	rowTreeSize     = row{"Its stored size, % of the tar", btrfsLZOName, 0, true}
	rowTreeRead     = row{"Read it with tar, files/s", bindfsName, 0.9, false}
	rowRemove       = row{"`rm -r` it, files/s", bindfsName, 1.5, false}
	rowImport       = row{"`rdcfs import` it (others: unpack), files/s", btrfsLZOName, 1, false}

	rows = []row{
		rowWrite, rowSecondCopy, rowLargeSize, rowRead, rowRandomReads, rowRandomWrites, rowAppends, rowSyncs,
		rowUnpack, rowTreeSize, rowTreeRead, rowRemove, rowImport,
	}
	contestants = []string{rdcfsName, btrfsLZOName, btrfsZstdName, bindfsName}

	// Each group gets a new filesystem, so that none finds its blocks stored already.
	groups = []struct {
		name string
		run  func(*trial)
	}{
		{"large", (*trial).largeWorkloads}, {"small", (*trial).smallWorkloads},
		{"tree", (*trial).treeWorkloads}, {"import", (*trial).importWorkloads},
	}
)

type cell struct {
	row
	contestant string
}

func (c *config) compare(ctx context.Context, data dataset) error {
	figures := map[cell][]float64{}
	for round := range c.rounds {
		for _, group := range groups {
			for _, name := range contestants {
				if c.only != "" && c.only != group.name {
					continue
				} else if ctx.Err() != nil {
					return ctx.Err()
				}
				fmt.Fprintf(os.Stderr, "round %d: %s workloads on %s\n", round+1, group.name, name)
				t := &trial{filesystem: c.newFilesystem(name), dataset: data, program: c.program}
				t.record = func(r row, figure float64) { figures[cell{r, name}] = append(figures[cell{r, name}], figure) }
				if err := t.with(func() error { group.run(t); return t.err }); err != nil {
					return err
				}
			}
		}
	}
	if len(figures) == 0 {
		return fmt.Errorf("there is no group %q", c.only)
	}
	fmt.Printf("| Median of %d | %s | Ratio | Target |\n|---|--:|--:|--:|--:|---|---|\n", c.rounds, strings.Join(contestants, " | "))
	for _, r := range rows {
		if len(figures[cell{r, rdcfsName}]) > 0 {
			fmt.Println(r.format(func(name string) float64 { return median(figures[cell{r, name}]) }))
		}
	}
	return nil
}

func (r row) format(figureOf func(contestant string) float64) string {
	cells := []string{r.name}
	for _, name := range contestants {
		if r.isSize {
			cells = append(cells, fmt.Sprintf("%.1f", figureOf(name)))
		} else {
			cells = append(cells, humanize.Comma(int64(figureOf(name))))
		}
	}
	ratio, verdict := figureOf(rdcfsName)/figureOf(r.peer), ""
	if r.target > 0 {
		if verdict = fmt.Sprintf("%gx, met", r.target); r.isSize && ratio > r.target || !r.isSize && ratio < r.target {
			verdict = fmt.Sprintf("%gx, missed", r.target)
		}
	}
	return "| " + strings.Join(append(cells, fmt.Sprintf("%.2fx %s", ratio, r.peer), verdict), " | ") + " |"
}
