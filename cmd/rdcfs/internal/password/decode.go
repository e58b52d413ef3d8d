// Package password gets a password from a file, a command or a person.
package password

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxSize = 16 << 10

// read returns the one line of text in r, however an editor has saved it. What
// could be taken in two ways is refused, since a wrong guess locks a volume for good.
func read(r io.Reader) (string, error) {
	saved, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if err != nil {
		return "", err
	} else if len(saved) > maxSize {
		return "", fmt.Errorf("the password is longer than %d KiB", maxSize>>10)
	}
	text, _, err := transform.Bytes(xunicode.BOMOverride(unmarkedDecoder(saved)), saved)
	password := strings.TrimRight(string(text), "\r\n")
	switch {
	case err != nil || strings.ContainsFunc(password, isNotText):
		return "", errors.New("the password is not text in UTF-8 or UTF-16: save it as UTF-8, or pass random bytes through 'base64 -w0'")
	case password == "":
		return "", errors.New("the password is empty")
	case strings.ContainsAny(password, "\r\n"):
		return "", errors.New("the password has several lines: give one alone")
	}
	return password, nil
}

// unmarkedDecoder knows UTF-16 without a byte-order mark by its zeros, which UTF-8 text never has.
// If they do not tell the order of the bytes, they stay, and are refused.
func unmarkedDecoder(saved []byte) transform.Transformer {
	var zeros [2]int
	for i, b := range saved {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[0] > zeros[1]:
		return xunicode.UTF16(xunicode.BigEndian, xunicode.IgnoreBOM).NewDecoder()
	case zeros[0] < zeros[1]:
		return xunicode.UTF16(xunicode.LittleEndian, xunicode.IgnoreBOM).NewDecoder()
	}
	return transform.Nop
}

func isNotText(r rune) bool {
	return r == utf8.RuneError || unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r)
}
