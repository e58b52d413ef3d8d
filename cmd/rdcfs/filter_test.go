package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// filterRun is a run of compress or decompress in the current directory.
type filterRun struct {
	ctx    context.Context
	stdin  io.Reader
	stdout io.Writer
}

// expect runs a command line and checks its exit status and its message.
func (r filterRun) expect(t *testing.T, line string, status int, message string) string {
	t.Helper()
	var stderr strings.Builder
	root := &cobra.Command{Use: "rdcfs", SilenceUsage: true, SilenceErrors: true}
	root.AddCommand(newCompressCommand(), newDecompressCommand(), newExportCommand())
	root.SetArgs(strings.Fields(line))
	root.SetIn(r.stdin)
	root.SetOut(r.stdout)
	root.SetErr(&stderr)
	if r.ctx == nil {
		r.ctx = t.Context()
	}
	if got := report(root.ExecuteContextC(r.ctx)); got != status || !strings.Contains(stderr.String(), message) {
		t.Fatalf("%s: status %d, %q; want %d, %q", line, got, stderr.String(), status, message)
	}
	return stderr.String()
}

// filterDir enters a new directory with the file "plain", and returns its text.
func filterDir(t *testing.T, lines int) string {
	t.Chdir(t.TempDir())
	var text strings.Builder
	for i := range lines {
		fmt.Fprintf(&text, "line %d of the sample,          padded %x\n", i, i*i*i)
	}
	filterMust(t, os.WriteFile("plain", []byte(text.String()), 0o600))
	return text.String()
}

func filterMust(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectFilterFile(t *testing.T, name, want string) {
	t.Helper()
	if got, err := os.ReadFile(name); err != nil || string(got) != want {
		t.Fatalf("%s holds %.40q, %v; want %.40q", name, got, err, want)
	}
}

func expectFilterNames(t *testing.T, want string) {
	t.Helper()
	names, err := fs.Glob(os.DirFS("."), "*")
	if got := strings.Join(names, " "); err != nil || got != want {
		t.Fatalf("the directory holds %q, %v; want %q", got, err, want)
	}
}

func TestCompressRoundTripsAndHints(t *testing.T) {
	text := filterDir(t, 3000)
	formats := []string{"rdc", "rdc32", "rle", "rlw", "lzw --bits 14", "lzw --bits 12", "lzw-fixed --bits 12", "lzw-fixed --bits 13"}
	for _, format := range formats {
		filterRun{}.expect(t, "compress plain coded --format "+format, exitDone, "")
		filterRun{}.expect(t, "decompress coded back --format "+format, exitDone, "")
		for _, wrong := range formats {
			if wrong != format {
				filterRun{}.expect(t, "decompress coded back --format "+wrong, exitFailed, "; try --format "+format+"\n")
			}
		}
		expectFilterFile(t, "back", text)
	}
	expectFilterNames(t, "back coded plain")
}

func TestCompressStandardStreams(t *testing.T) {
	text := filterDir(t, 3000)
	var fast, small, back bytes.Buffer
	filterRun{stdin: strings.NewReader(text), stdout: &fast}.expect(t, "compress", exitDone, "")
	filterRun{stdout: &small}.expect(t, "compress --max plain -", exitDone, "")
	if small.Len() >= fast.Len() {
		t.Errorf("--max gives %d bytes, against %d", small.Len(), fast.Len())
	}
	filterRun{stdin: &small, stdout: &back}.expect(t, "decompress -", exitDone, "")
	if back.String() != text {
		t.Error("the text changed")
	}
}

func TestCompressUsage(t *testing.T) {
	filterDir(t, 1)
	for line, message := range map[string]string{
		"compress --format zip plain out":            "rdc, rdc32, lzw, lzw-fixed, rle, rlw",
		"compress --bits 12 plain out":               "bits apply to lzw",
		"compress --format lzw --bits 0 plain out":   "12, 13 or 14",
		"decompress --format lzw --bits 9 plain out": "12, 13 or 14",
		"compress --format rle --max plain out":      "max applies to rdc",
		"compress plain out more":                    "extra operand",
	} {
		filterRun{}.expect(t, line, exitUsage, message)
	}
	expectFilterNames(t, "plain")
}

func TestDecompressFailureChangesNothing(t *testing.T) {
	text := filterDir(t, 40_000)
	filterRun{}.expect(t, "compress plain cut", exitDone, "")
	filterMust(t, os.Truncate("cut", 300_000))
	for _, out := range []string{"new", "plain"} {
		message := filterRun{}.expect(t, "decompress cut "+out, exitFailed, "cut: cannot decode as rdc: corrupt input at byte 300000")
		if strings.Contains(message, "try") {
			t.Errorf("a hint for the right format: %s", message)
		}
	}
	filterRun{}.expect(t, "compress missing plain", exitFailed, "missing: no such file")
	filterRun{}.expect(t, "compress . plain", exitFailed, "is a directory")
	filterRun{}.expect(t, "compress plain .", exitFailed, "is a directory")
	filterRun{}.expect(t, "compress plain nowhere/out", exitFailed, "nowhere/out: no such file")
	expectFilterFile(t, "plain", text)
	expectFilterNames(t, "cut plain")
}

func TestCompressRefusesToOverwriteItsInput(t *testing.T) {
	text := filterDir(t, 10)
	filterMust(t, errors.Join(os.Link("plain", "hard"), os.Symlink("plain", "soft")))
	for _, out := range []string{"plain", "hard", "soft"} {
		filterRun{}.expect(t, "compress plain "+out, exitFailed, "same file")
	}
	appending, err := os.OpenFile("plain", os.O_RDWR|os.O_APPEND, 0)
	filterMust(t, err)
	filterRun{stdout: appending}.expect(t, "compress plain", exitFailed, "same file")
	filterRun{stdin: appending}.expect(t, "compress - plain", exitFailed, "same file")
	filterMust(t, appending.Close())
	expectFilterFile(t, "plain", text)
}

func TestCompressKeepsLinksAndModes(t *testing.T) {
	text := filterDir(t, 10)
	filterMust(t, errors.Join(os.Mkdir("dir", 0o755), os.Symlink("../coded", "dir/dangling"),
		os.WriteFile("old", nil, 0o600), os.Chmod("old", 0o664), os.Symlink("old", "link")))
	filterRun{}.expect(t, "compress plain dir/dangling", exitDone, "")
	filterRun{}.expect(t, "decompress coded link", exitDone, "")
	expectFilterFile(t, "old", text)
	for name, want := range map[string]fs.FileMode{"coded": 0o600, "old": 0o664, "link": fs.ModeSymlink | 0o777} {
		info, err := os.Lstat(name)
		filterMust(t, err)
		if info.Mode() != want {
			t.Errorf("%s has mode %v, want %v", name, info.Mode(), want)
		}
	}
}

func TestCompressToFIFOAndDevice(t *testing.T) {
	text := filterDir(t, 10)
	filterMust(t, syscall.Mkfifo("fifo", 0o600))
	reader, err := os.OpenFile("fifo", os.O_RDONLY|syscall.O_NONBLOCK, 0)
	filterMust(t, err)
	filterRun{}.expect(t, "compress plain fifo", exitDone, "")
	filterRun{stdin: reader}.expect(t, "decompress - back", exitDone, "")
	filterMust(t, reader.Close())
	expectFilterFile(t, "back", text)

	// A node of our own, so that a bug cannot replace the system's.
	if err := unix.Mknod("full", unix.S_IFCHR|0o600, int(unix.Mkdev(1, 7))); err == nil {
		filterRun{}.expect(t, "compress plain full", exitFailed, "full: ")
	}
}

func TestCompressedDataAvoidsTerminals(t *testing.T) {
	filterDir(t, 1)
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("no terminal: %v", err)
	}
	filterRun{stdout: terminal}.expect(t, "compress plain", exitUsage, "to a terminal")
	filterRun{stdin: terminal}.expect(t, "decompress - out", exitUsage, "from a terminal")
	filterMust(t, terminal.Close())
}

func TestCompressInterruptedWhileBlocked(t *testing.T) {
	text := filterDir(t, 10)
	for _, out := range []string{"new", "plain"} {
		ctx, interrupt := context.WithCancel(t.Context())
		stdin, feed := io.Pipe()
		go func() {
			defer interrupt()
			if _, err := io.WriteString(feed, text); err != nil {
				t.Error(err)
			}
		}()
		filterRun{ctx: ctx, stdin: stdin}.expect(t, "compress - "+out, exitFailed, "interrupted")
		filterMust(t, feed.Close())
	}
	expectFilterFile(t, "plain", text)
	expectFilterNames(t, "plain")
}

// newTerminal returns the end that a program gets, with the answer typed ahead, and the end that shows its output.
func newTerminal(t *testing.T, answer string) (terminal, screen *os.File) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("no terminal: %v", err)
	}
	number, err := unix.IoctlGetUint32(int(screen.Fd()), unix.TIOCGPTN)
	filterMust(t, errors.Join(err, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0)))
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	filterMust(t, err)
	t.Cleanup(func() { filterMust(t, errors.Join(terminal.Close(), screen.Close())) })
	_, err = screen.WriteString(answer)
	filterMust(t, err)
	return terminal, screen
}

func TestCompressAsksBeforeReplacing(t *testing.T) {
	text := filterDir(t, 10)
	filterMust(t, os.WriteFile("second", []byte("precious"), 0o600))
	for _, answer := range []string{"n\n", "\n", "\x04"} {
		terminal, screen := newTerminal(t, answer)
		filterRun{stdin: terminal}.expect(t, "compress plain second", exitFailed, "second was not replaced")
		if shown, err := bufio.NewReader(screen).ReadString(']'); !strings.HasSuffix(shown, "replace second? [y/N]") {
			t.Errorf("the terminal shows %q, %v", shown, err)
		}
		expectFilterFile(t, "second", "precious")
		expectFilterNames(t, "plain second")
	}
	terminal, _ := newTerminal(t, "y\n")
	filterRun{stdin: terminal}.expect(t, "compress plain second", exitDone, "")
	filterRun{stdin: terminal}.expect(t, "compress plain new", exitDone, "")
	filterRun{stdin: terminal}.expect(t, "decompress --force second new", exitDone, "")
	expectFilterFile(t, "new", text)
}

func TestExportAsksBeforeUnpackingOverFiles(t *testing.T) {
	filterDir(t, 1)
	terminal, _ := newTerminal(t, "n\n")
	filterRun{stdin: terminal}.expect(t, "export --to . store", exitFailed, "nothing was unpacked")
}
