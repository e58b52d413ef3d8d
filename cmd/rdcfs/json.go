package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// jsonFlag lets a command print its result as JSON.
type jsonFlag bool

func (f *jsonFlag) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar((*bool)(f), "json", false, "print the result as JSON")
}

// encodeJSON returns one line that is safe to show on a terminal, and loses no byte of a name.
func encodeJSON[Result any](result Result) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(result); err != nil {
		return nil, err
	}
	return escapeInJSON(addExactNames(bytes.TrimSpace(text.Bytes()), reflect.ValueOf(result))), nil
}

// escapeInJSON escapes the controls beyond those that JSON itself asks for.
func escapeInJSON(text []byte) []byte {
	escaped := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if isControl(r) && r != utf8.RuneError {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = utf8.AppendRune(escaped, r)
		}
	}
	return escaped
}

// The encoder writes this for a byte that is not UTF-8, and never for a real U+FFFD.
const lostByte = `\ufffd`

var stringMember = regexp.MustCompile(`"([\w-]+)":("(?:[^"\\]|\\.)*")`)

// addExactNames follows each member whose string is not UTF-8 with one named KEY_base64, which has its bytes.
func addExactNames(text []byte, result reflect.Value) []byte {
	if !bytes.Contains(text, []byte(lostByte)) {
		return text
	}
	exact := map[string][]string{} // by what they read back as, in the order of the text
	eachString(result, func(s string) {
		if !utf8.ValidString(s) {
			exact[string([]rune(s))] = append(exact[string([]rune(s))], s)
		}
	})
	return stringMember.ReplaceAllFunc(text, func(member []byte) []byte {
		parts := stringMember.FindSubmatch(member)
		var shown string
		if !bytes.Contains(parts[2], []byte(lostByte)) || json.Unmarshal(parts[2], &shown) != nil || len(exact[shown]) == 0 {
			return member
		}
		name := exact[shown][0]
		exact[shown] = exact[shown][1:]
		return fmt.Appendf(nil, `%s,"%s_base64":"%s"`, member, parts[1], base64.StdEncoding.EncodeToString([]byte(name)))
	})
}

func eachString(v reflect.Value, visit func(string)) {
	switch v.Kind() {
	case reflect.String:
		visit(v.String())
	case reflect.Pointer:
		eachString(v.Elem(), visit)
	case reflect.Slice, reflect.Map:
		for _, item := range v.Seq2() {
			eachString(item, visit)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				eachString(value, visit)
			}
		}
	}
}

// jsonArray prints its items as they come, one to a line, since there may be millions.
type jsonArray[Item jsonEntry | jsonChange] struct {
	out     io.Writer
	started bool
}

func (a *jsonArray[Item]) add(item Item) error {
	text, err := encodeJSON(item)
	if err != nil {
		return err
	}
	var line bytes.Buffer
	json.HTMLEscape(&line, text)
	before := ","
	if !a.started {
		before, a.started = "[", true
	}
	_, err = fmt.Fprintf(a.out, "%s\n  %s", before, line.Bytes())
	return err
}

func (a *jsonArray[Item]) end() error {
	end := "[]"
	if a.started {
		end = "\n]"
	}
	_, err := fmt.Fprintln(a.out, end)
	return err
}
