package password

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestAPasswordIsTheSameHoweverItIsSaved(t *testing.T) {
	for _, want := range []string{"x", " spaces\tcount ", "Grüße, 世界 🔑", "abcĀ"} {
		for _, saving := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			for _, end := range []string{"", "\n", "\r\n", "\r", "\n\n"} {
				saved, err := saving.NewEncoder().String(want + end)
				if err != nil {
					t.Fatal(err)
				}
				if got, err := read(strings.NewReader(saved)); got != want || err != nil {
					t.Errorf("%q gives %q, want %q: %v", saved, got, want, err)
				}
			}
		}
	}
}

func TestWhatIsNoPasswordIsRefused(t *testing.T) {
	for saved, want := range map[string]string{
		"": "empty", "\r\n": "empty", "\xef\xbb\xbf\n": "empty", "\xff\xfe": "empty",
		"one\ntwo\n": "several lines", "caf\xe9": "not text", "\xff\xfea\x00\n": "not text", "a\x00\x00\x00": "not text", "a\x00\x00N": "not text",
		strings.Repeat("x", maxSize+1): "longer than",
	} {
		if got, err := read(strings.NewReader(saved)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q gives %q, %v", saved, got, err)
		}
	}
}
