package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// row is a line of the table, and the peer that its ratio is to.
type row struct {
	name, peer string
	isSize     bool
}

var (
	rowWrite        = row{"Write the large file, MB/s", btrfsLZOName, false}
	rowSecondCopy   = row{"Write it a second time, MB/s", btrfsLZOName, false}
	rowLargeSize    = row{"Its stored size, %", btrfsLZOName, true}
	rowRead         = row{"Read it, MB/s", btrfsLZOName, false}
	rowMovedRead    = row{"Read it after compaction, MB/s", btrfsLZOName, false}
	rowRandomReads  = row{"Random 4 KiB reads/s", btrfsLZOName, false}
	rowRandomWrites = row{"Random 4 KiB overwrites/s", btrfsLZOName, false}
	rowAppends      = row{"100-byte appends/s", btrfsLZOName, false}
	rowSyncs        = row{"4 KiB appends with fsync/s", btrfsLZOName, false}
	rowPgbench      = row{"pgbench, transactions/s", btrfsLZOName, false}
	rowBusyCreate   = row{"Create small files on busy cores, files/s", bindfsName, false}
	rowUnpack       = row{"Unpack the tree, files/s", bindfsName, false}
	rowTreeSize     = row{"Its stored size, % of the tar", btrfsLZOName, true}
	rowTreeRead     = row{"Read it with tar, files/s", bindfsName, false}
	rowRemove       = row{"`rm -r` it, files/s", bindfsName, false}
	rowImport       = row{"`rdcfs import` it (others: unpack), files/s", btrfsLZOName, false}

	rows = []row{
		rowWrite, rowSecondCopy, rowLargeSize, rowRead, rowMovedRead, rowRandomReads, rowRandomWrites, rowAppends, rowSyncs,
		rowPgbench, rowBusyCreate, rowUnpack, rowTreeSize, rowTreeRead, rowRemove, rowImport,
	}
	usualContestants = []string{rdcfsName, encryptedName, btrfsLZOName, btrfsZstdName, bindfsName, gocryptfsName, resticName}

	// Each group gets a new filesystem, so that none finds its blocks stored already.
	groups = []struct {
		name string
		run  func(*trial)
	}{
		{"large", (*trial).largeWorkloads}, {"moved", (*trial).movedWorkloads}, {"small", (*trial).smallWorkloads},
		{"pgbench", (*trial).pgbenchWorkloads}, {"busy", (*trial).busyWorkloads},
		{"tree", (*trial).treeWorkloads}, {"import", (*trial).importWorkloads},
	}
)

type cell struct {
	row
	contestant string
}

// results has a figure for each round. A contestant that cannot do a row has none.
type results map[cell][]float64

func (c *config) compare(ctx context.Context, data dataset) error {
	contestants := usualContestants
	if c.with != "" {
		contestants = strings.Split(c.with, ";")
	}
	for _, name := range contestants {
		if name != noParityName && !slices.Contains(usualContestants, name) {
			return fmt.Errorf("there is no contestant %q, only %q and %q", name, usualContestants, noParityName)
		}
	}
	figures := results{}
	for round := range c.rounds {
		for _, group := range groups {
			for _, name := range contestants {
				if c.only != "" && !slices.Contains(strings.Split(c.only, ","), group.name) {
					continue
				} else if ctx.Err() != nil {
					return ctx.Err()
				}
				fmt.Fprintf(os.Stderr, "round %d: %s workloads on %s\n", round+1, group.name, name)
				t := &trial{filesystem: c.newFilesystem(name), dataset: data}
				t.record = func(r row, figure float64) { figures[cell{r, name}] = append(figures[cell{r, name}], figure) }
				measure := func() error { return t.with(func() error { group.run(t); return t.err }) }
				if name == resticName {
					measure = func() error { return t.resticWorkloads(group.name) }
				}
				if err := measure(); err != nil {
					return err
				}
			}
		}
	}
	if len(figures) == 0 {
		return errors.New("-only names no group")
	}
	fmt.Printf("| Median of %d | %s | Ratio |\n|---|%s---|\n", c.rounds, strings.Join(contestants, " | "), strings.Repeat("--:|", len(contestants)))
	for _, r := range rows {
		if len(figures[cell{r, contestants[0]}]) > 0 {
			fmt.Println(r.format(contestants, figures))
		}
	}
	if c.chart != "" {
		return drawChart(c.chart, figures)
	}
	return nil
}

func (r row) format(contestants []string, figures results) string {
	figureOf := func(name string) float64 { return median(figures[cell{r, name}]) }
	cells, ratio := []string{r.name}, ""
	for _, name := range contestants {
		switch {
		case len(figures[cell{r, name}]) == 0:
			cells = append(cells, "")
		case r.isSize:
			cells = append(cells, fmt.Sprintf("%.1f", figureOf(name)))
		default:
			cells = append(cells, humanize.Comma(int64(figureOf(name))))
		}
	}
	if len(figures[cell{r, r.peer}]) > 0 {
		ratio = fmt.Sprintf("%.2fx %s", figureOf(contestants[0])/figureOf(r.peer), r.peer)
	}
	return "| " + strings.Join(append(cells, ratio), " | ") + " |"
}
