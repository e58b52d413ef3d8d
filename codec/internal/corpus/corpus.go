// Package corpus supplies the inputs of the codec tests and benchmarks.
package corpus

import (
	"archive/tar"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const blockSize = 16384

var goroot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOROOT").Output()
	return strings.TrimSpace(string(out)), err
})

// Source returns every nth 16 KiB block of a tar of Go's source tree.
func Source(tb testing.TB, nth int) [][]byte { return archive(tb, "src", nth) }

// Binaries returns every nth 16 KiB block of a tar of Go's tool binaries.
func Binaries(tb testing.TB, nth int) [][]byte { return archive(tb, "pkg/tool", nth) }

func archive(tb testing.TB, dir string, nth int) [][]byte {
	tb.Helper()
	root, err := goroot()
	if err != nil {
		tb.Fatalf("go env GOROOT: %v", err)
	}
	sample := sampler{nth: nth}
	tw := tar.NewWriter(&sample)
	tree := os.DirFS(root)
	err = fs.WalkDir(tree, dir, func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		header := tar.Header{
			Name: name, Mode: 0o644, Uname: "root", Gname: "root",
			ModTime: time.Unix(1_700_000_000, 0), Format: tar.FormatGNU,
		}
		info, err := fs.Stat(tree, name)
		if err != nil {
			return err
		}
		var data []byte
		if info.IsDir() {
			header.Name, header.Mode = name+"/", 0o755
		} else if data, err = fs.ReadFile(tree, name); err != nil {
			return err
		}
		header.Size = int64(len(data))
		if err := tw.WriteHeader(&header); err != nil {
			return err
		}
		_, err = tw.Write(data)
		return err
	})
	if err == nil {
		err = tw.Close()
	}
	if err != nil {
		tb.Fatalf("tar %s: %v", dir, err)
	}
	return Blocks(sample.kept.Bytes())
}

// sampler keeps every nth block of what is written to it.
type sampler struct {
	nth, seen int
	kept      bytes.Buffer
}

func (s *sampler) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n := min(len(rest), blockSize-s.seen%blockSize)
		if s.seen/blockSize%s.nth == 0 {
			s.kept.Write(rest[:n])
		}
		s.seen += n
		rest = rest[n:]
	}
	return len(p), nil
}

// Blocks cuts data into blocks of 16 KiB.
func Blocks(data []byte) [][]byte {
	return slices.Collect(slices.Chunk(data, blockSize))
}

// OutsideVectors returns the folder of vectors that other programs wrote, which
// is not part of the repository, and skips the test if it is absent.
func OutsideVectors(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	if err != nil {
		tb.Fatal(err)
	}
	for dir != filepath.Dir(dir) {
		_, err := os.Stat(filepath.Join(dir, "go.mod"))
		dir = filepath.Dir(dir)
		if err == nil {
			break
		}
	}
	dir = filepath.Join(dir, "shared", "vectors")
	if _, err := os.Stat(dir); err != nil {
		tb.Skipf("no outside vectors: %v", err)
	}
	return dir
}
