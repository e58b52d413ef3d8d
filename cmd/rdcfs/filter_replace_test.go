package main

import (
	"bufio"
	"io"
	"os"
	"strings"
	"testing"
)

func TestASecondInputIsNotReplaced(t *testing.T) {
	text := filterDir(t, 100)
	run := filterRun{stdin: strings.NewReader("")}
	filterMust(t, os.Rename("plain", "a.log"))
	for _, precious := range []string{text, "x\n"} {
		filterMust(t, os.WriteFile("b.log", []byte(precious), 0o600))
		for _, format := range []string{"rdc", "rdc32", "lzw", "lzw-fixed", "rle", "rlw"} {
			run.expect(t, "compress --format "+format+" a.log b.log", exitFailed, "b.log was not replaced")
		}
		expectFilterFile(t, "b.log", precious)
	}
	run.expect(t, "compress --force a.log b.log", exitDone, "")
	run.expect(t, "compress --max a.log b.log", exitDone, "") // over such a stream
	run.expect(t, "compress a.log c.log", exitDone, "")
	run.expect(t, "decompress b.log c.log", exitFailed, "c.log was not replaced")
	run.expect(t, "decompress b.log a.log", exitDone, "")
	expectFilterFile(t, "a.log", text)
}

func TestALongCompressShowsProgress(t *testing.T) {
	text := filterDir(t, 100)
	terminal, screen := newTerminal(t, "")
	stdin, feed := io.Pipe()
	cmd := newCompressCommand()
	cmd.SetArgs([]string{"-", "out"})
	cmd.SetIn(stdin)
	cmd.SetErr(terminal)
	done := make(chan error)
	go func() { done <- cmd.ExecuteContext(t.Context()) }()
	_, err := io.WriteString(feed, text)
	filterMust(t, err)
	if shown, err := bufio.NewReader(screen).ReadString('B'); !strings.HasSuffix(shown, "compressing: "+size(int64(len(text)))) {
		t.Errorf("the terminal shows %q, %v", shown, err)
	}
	filterMust(t, feed.Close())
	filterMust(t, <-done)
}
