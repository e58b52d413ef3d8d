package main

import (
	"bytes"
	_ "embed"
	"fmt"
	"os"
	"text/template"

	"github.com/dustin/go-humanize"
)

//go:embed chart.svg.tmpl
var chartTemplate string

const (
	chartColumns              = 3
	panelWidth, panelHeight   = 290, 108
	longestBar, barPitch, gap = 140, 18, 16
)

var (
	chartedRows = []struct {
		row
		title string
	}{
		{rowLargeSize, "A large file's size, % (less is better)"}, {rowWrite, "Writing it, MB/s"}, {rowRead, "Reading it, MB/s"},
		{rowRandomReads, "Random 4 KiB reads a second"}, {rowRandomWrites, "Random 4 KiB overwrites a second"},
		{rowSyncs, "Appends with fsync a second"}, {rowTreeSize, "A source tree's size, % (less is better)"},
		{rowUnpack, "Unpacking it, files a second"}, {rowImport, "Backing it up, files a second"},
	}
	chartedContestants = []string{rdcfsName, btrfsLZOName, bindfsName, resticName}
)

type chart struct {
	Width, Height int
	Panels        []panel
}

type panel struct {
	X, Y  int
	Title string
	Bars  []bar
}

type bar struct {
	Y, Length    int
	Name, Figure string
	Ours         bool
}

// drawChart gives each row a panel with a scale of its own.
func drawChart(path string, figures results) error {
	c := chart{Width: chartColumns*panelWidth + gap}
	for _, r := range chartedRows {
		n := len(c.Panels)
		p := panel{X: gap + n%chartColumns*panelWidth, Y: gap + n/chartColumns*panelHeight, Title: r.title, Bars: barsOf(r.row, figures)}
		if len(p.Bars) > 0 {
			c.Panels, c.Height = append(c.Panels, p), p.Y+panelHeight
		}
	}
	var svg bytes.Buffer
	if err := template.Must(template.New("chart").Parse(chartTemplate)).Execute(&svg, c); err != nil {
		return err
	}
	return os.WriteFile(path, svg.Bytes(), 0o644)
}

func barsOf(r row, figures results) (bars []bar) {
	var names []string
	var most float64
	for _, name := range chartedContestants {
		if rounds := figures[cell{r, name}]; len(rounds) > 0 {
			names, most = append(names, name), max(most, median(rounds))
		}
	}
	for i, name := range names {
		figure := median(figures[cell{r, name}])
		b := bar{Y: (i + 1) * barPitch, Length: max(int(figure/most*longestBar), 1), Name: name, Ours: name == rdcfsName}
		if b.Figure = humanize.Comma(int64(figure)); r.isSize {
			b.Figure = fmt.Sprintf("%.1f", figure)
		}
		bars = append(bars, b)
	}
	return bars
}
