package stream_test

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/rdcfs/rdcfs/codec/stream"
)

func Example() {
	options := stream.Options{Format: stream.LZW, Bits: 12}

	var coded bytes.Buffer
	w, err := stream.NewWriter(&coded, options)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.WriteString(w, "/WED/WE/WEE/WEB/WET"); err != nil {
		log.Fatal(err)
	}
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}

	r, err := stream.NewReader(&coded, options)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.Copy(os.Stdout, r); err != nil {
		log.Fatal(err)
	}
	// Output: /WED/WE/WEE/WEB/WET
}

func ExampleReader_truncated() {
	r, err := stream.NewReader(strings.NewReader("\x04A\x06"), stream.Options{Format: stream.RLE})
	if err != nil {
		log.Fatal(err)
	}
	plain, err := io.ReadAll(r)
	fmt.Printf("%s\n%v\n", plain, err)
	// Output:
	// AAAA
	// corrupt input at byte 3: the data ends too soon
}

func ExampleGuess() {
	for _, options := range stream.Guess([]byte("\x04A\x06B\x00"), true) {
		fmt.Println(options.Format)
	}
	// Output: rle
}
