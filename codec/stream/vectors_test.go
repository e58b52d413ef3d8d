package stream_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rdcfs/rdcfs/codec/internal/corpus"
	"github.com/rdcfs/rdcfs/codec/stream"
)

// packed joins codes of one width and drops a partial last byte.
func packed(width int, codes ...int) string {
	var digits, out []byte
	for _, code := range codes {
		digits = fmt.Appendf(digits, "%0*b", width, code)
	}
	for ; len(digits) >= 8; digits = digits[8:] {
		b, _ := strconv.ParseUint(string(digits[:8]), 2, 8)
		out = append(out, byte(b))
	}
	return string(out)
}

func TestWorkedExamples(t *testing.T) {
	const wed = "/WED/WE/WEE/WEB/WET"
	for _, example := range []struct {
		name         string
		format       stream.Format
		plain, coded string
	}{
		{"Nelson", stream.LZWFixed, wed, packed(12, '/', 'W', 'E', 'D', 256, 'E', 260, 261, 257, 'B', 260, 'T', 4095, 0)},
		{"Regan", stream.LZW, wed, packed(9, '/', 'W', 'E', 'D', 258, 'E', 262, 263, 259, 'B', 262, 'T', 257, 0, 0, 0)},
		{"Moronfolu and Oluwade", stream.LZWFixed, "ab3a3b3ab3a3b", packed(12, 'a', 'b', '3', 'a', '3', 257, 256, 258, 260, 4095, 0)},
		{"a code about to be defined", stream.LZWFixed, "aaaaaa", packed(12, 'a', 256, 257, 4095, 0)},
		{"Zigon", stream.RLE, "AAAABBBBBBCCDEEEEE", "\x04A\x06B\x02C\x01D\x05E\x00"},
		{"a run of 255", stream.RLE, strings.Repeat("x", 255), "\xFFx\x00"},
		{"a run of 256", stream.RLE, strings.Repeat("x", 256), "\xFFx\x01x\x00"},
		{"18 bytes are stored", stream.RDC, strings.Repeat("x", 18), "\xEE\xFF" + strings.Repeat("x", 18) + "\x00\x00"},
		{"19 bytes are coded", stream.RDC, strings.Repeat("x", 19), "\x05\x00\x00\x80\x10\x00x\x00\x00"},
		{"32-bit lengths", stream.RDC32, "x", "\xFF\xFF\xFF\xFFx\x00\x00\x00\x00"},
		{"RLW", stream.RLW, "ab" + strings.Repeat("c", 20), "\x08\x00\xFF" + packed(9, 'a', 'b', 'c', 0xFF, 13, 257, 0) + "\x00\x00"},
		{"empty rdc", stream.RDC, "", "\x00\x00"},
		{"empty rlw", stream.RLW, "", "\x00\x00"},
		{"empty rle", stream.RLE, "", "\x00"},
		{"empty lzw", stream.LZW, "", packed(9, 257, 0, 0, 0)},
		{"empty lzw-fixed", stream.LZWFixed, "", packed(12, 4095, 0)},
	} {
		t.Run(example.name, func(t *testing.T) {
			o := stream.Options{Format: example.format}
			checkDecodes(t, o, []byte(example.coded), []byte(example.plain))
			if got := compress(t, o, []byte(example.plain)); string(got) != example.coded {
				t.Errorf("got % x, want % x", got, example.coded)
			}
		})
	}
}

func TestEveryRDCCode(t *testing.T) {
	const (
		block = "\x00\x0F" + "abcd" + "\x41\x00" + "\x02e" + "\x15\x01f" + "\x22\x03\x00" + "g"
		start = "abcd" + "abcd" + "eeeee"
	)
	plain := start + strings.Repeat("f", 40) + start + "fff" + "g"
	checkDecodes(t, stream.Options{}, []byte("\x11\x00"+block+"\x00\x00"), []byte(plain))
}

// The LZW formats leave an encoder no choice. These streams widen, fill and clear
// their tables, and come from the encoder that matches the outside vectors.
func TestLZWStreamsNeverChange(t *testing.T) {
	plain := shifting(7)
	for o, want := range map[stream.Options]string{
		{Format: stream.LZW, Bits: 12}:      "30294b776f847d59",
		{Format: stream.LZW, Bits: 13}:      "984e35585a6ff5a5",
		{Format: stream.LZW, Bits: 14}:      "226201c816923914",
		{Format: stream.LZWFixed, Bits: 12}: "0f5c36152116fe80",
		{Format: stream.LZWFixed, Bits: 13}: "6d34a8d429b73a71",
		{Format: stream.LZWFixed, Bits: 14}: "57a8821f70981193",
	} {
		if got := fmt.Sprintf("%.8x", sha256.Sum256(compress(t, o, plain))); got != want {
			t.Errorf("%v: got %s, want %s", o, got, want)
		}
	}
}

// TestOutsideVectors reads files NAME.FORMAT, with B after the LZW formats, which
// decode to NAME.plain.
func TestOutsideVectors(t *testing.T) {
	dir := corpus.OutsideVectors(t)
	entries, err := os.ReadDir(dir)
	if err != nil || len(entries) == 0 {
		t.Fatalf("%d vectors, %v", len(entries), err)
	}
	for _, entry := range entries {
		name, suffix, _ := strings.Cut(entry.Name(), ".")
		if suffix == "plain" {
			continue
		}
		t.Run(entry.Name(), func(t *testing.T) {
			var o stream.Options
			if strings.HasPrefix(suffix, "lzw") {
				o.Bits, _ = strconv.Atoi(suffix[len(suffix)-2:])
				suffix = suffix[:len(suffix)-2]
			}
			if o.Format, err = stream.ParseFormat(suffix); err != nil {
				t.Fatal(err)
			}
			coded, plain := readFile(t, dir, entry.Name()), readFile(t, dir, name+".plain")
			checkDecodes(t, o, coded, plain)
			if o.Format == stream.RDC || o.Format == stream.RDC32 {
				checkStrictly(t, plain)
			} else if !bytes.Equal(compress(t, o, plain), coded) {
				t.Error("our stream differs")
			}
		})
	}
}

func readFile(t *testing.T, dir, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestRDCStreamsSuitThe1992Decoder(t *testing.T) { checkStrictly(t, shifting(2)) }

func checkStrictly(t *testing.T, plain []byte) {
	t.Helper()
	for _, o := range []stream.Options{{}, {Max: true}} {
		var got []byte
		for coded := compress(t, o, plain); string(coded) != "\x00\x00"; {
			n := int(int16(binary.LittleEndian.Uint16(coded)))
			block := coded[2:][:max(n, -n)]
			coded = coded[2+len(block):]
			if n > 0 {
				var err error
				if block, err = corpus.StrictRDC(block); err != nil {
					t.Fatal(err)
				}
			}
			got = append(got, block...)
		}
		if !bytes.Equal(got, plain) {
			t.Errorf("%v: the strict decoder reads other text", o)
		}
	}
}
