package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// patternFlag and patternFileFlag add to one list, since the order of patterns matters.
type (
	patternFlag     struct{ patterns *[]string }
	patternFileFlag struct{ patterns *[]string }
)

func (patternFlag) String() string { return "" }
func (patternFlag) Type() string   { return "PATTERN" }

func (f patternFlag) Set(pattern string) error {
	if pattern == "" {
		return errors.New("the pattern is empty")
	}
	*f.patterns = append(*f.patterns, pattern)
	return nil
}

func (patternFileFlag) String() string { return "" }
func (patternFileFlag) Type() string   { return "FILE" }

func (f patternFileFlag) Set(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	patterns, err := readPatterns(data)
	*f.patterns = append(*f.patterns, patterns...)
	return err
}

var plainLines = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\x1a", "")

// readPatterns takes a file as any editor may have saved it.
func readPatterns(data []byte) (patterns []string, err error) {
	text, _, err := transform.String(decoderFor(data), string(data))
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(plainLines.Replace(text), "\n") {
		pattern := strings.TrimRight(line, " \t\u00a0")
		if backslashes := len(pattern) - len(strings.TrimRight(pattern, `\`)); backslashes%2 == 1 && pattern != line {
			_, size := utf8.DecodeRuneInString(line[len(pattern):])
			pattern = line[:len(pattern)+size]
		}
		switch {
		case pattern == "" || pattern[0] == '#':
		case strings.ContainsAny(pattern, "\x00\ufffd"): // which finds invalid bytes too
			return nil, fmt.Errorf("line %d, %.60q, is in an unknown encoding; save the file as UTF-8", i+1, pattern)
		default:
			patterns = append(patterns, pattern)
		}
	}
	return patterns, nil
}

// decoderFor goes by the byte-order mark, or else by the zeros in an ASCII character at the start.
func decoderFor(data []byte) transform.Transformer {
	plain := encoding.Nop
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder()
	case len(data) >= 2 && data[0] == 0:
		plain = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case len(data) >= 2 && data[1] == 0:
		plain = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return unicode.BOMOverride(plain.NewDecoder())
}
