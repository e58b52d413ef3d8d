package main

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestPatternFilesAsEditorsSaveThem(t *testing.T) {
	const text = "*.o \t\n\n# a comment\ncafé/\nspace\\  \n\\#hash"
	want := []string{"*.o", "café/", `space\ `, `\#hash`}
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			data, err := e.NewEncoder().Bytes([]byte(strings.ReplaceAll(text, "\n", ending)))
			filterMust(t, err)
			if got, err := readPatterns(data); err != nil || !slices.Equal(got, want) {
				t.Errorf("%v with %q: %q, %v", e, ending, got, err)
			}
		}
	}
	if _, err := readPatterns([]byte("# caf\xe9\ncaf\xe9\n")); err == nil || !strings.HasPrefix(err.Error(), "line 2,") {
		t.Errorf("Latin-1: %v", err)
	}
}
