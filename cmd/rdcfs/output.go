package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

// printResult writes result to standard output, as JSON or as describe words it.
func printResult[Result any](cmd *cobra.Command, asJSON jsonFlag, result Result, describe func(io.Writer, Result)) error {
	var text bytes.Buffer
	if asJSON {
		line, err := encodeJSON(result)
		if err != nil {
			return err
		}
		if err := json.Indent(&text, append(line, '\n'), "", "  "); err != nil {
			return err
		}
	} else {
		describe(&text, result)
	}
	_, err := text.WriteTo(cmd.OutOrStdout())
	return err
}

// printTable aligns rows in columns, each to the left or right as the l or r in align says.
func printTable(w io.Writer, align string, rows [][]string) {
	widths := make([]int, len(align))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = fmt.Sprintf("%*s", widths[i], cell); align[i] == 'l' {
				cells[i] = fmt.Sprintf("%-*s", widths[i], cell)
			}
		}
		fmt.Fprintln(w, strings.TrimRight(strings.Join(cells, "  "), " "))
	}
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func percent(part, whole int64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

func isControl(r rune) bool {
	return r == utf8.RuneError || unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)
}

// quote keeps a file name from driving the terminal, or passing for two lines.
func quote(name string) string {
	if strings.ContainsFunc(name, isControl) {
		return strconv.Quote(name)
	}
	return name
}

// escapeControls is quote for a message that has names in it.
func escapeControls(message string) string {
	var escaped strings.Builder
	for message != "" {
		_, n := utf8.DecodeRuneInString(message)
		char := quote(message[:n])
		if char != message[:n] {
			char = char[1 : len(char)-1]
		}
		escaped.WriteString(char)
		message = message[n:]
	}
	return escaped.String()
}
