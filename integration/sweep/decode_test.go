package sweep

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"

	"github.com/rdcfs/rdcfs/codec/stream"
)

// decodeStore enters a directory by what it holds, if it is named as a store or
// a remote. One that does not mount holds nothing, and counts as absent.
func (w *world) decodeStore(s state, name, dir string) bool {
	switch path.Ext(name) {
	case ".store", ".remote":
		w.readStore(s, name, dir)
	case ".secret":
		w.readStore(s, name, dir, "--password-file", "main.password")
	default:
		return false
	}
	return true
}

// decodeFile enters a file by what it holds, as far as that can be decoded.
func (w *world) decodeFile(s state, name, at string, e entry) {
	var err error
	switch raw := strings.NewReader(e.Content); path.Ext(name) {
	case ".tar":
		err = decodeTar(s, name, raw)
	case ".lines":
		s[name] = entry{Kind: directory}
		for line := range strings.Lines(e.Content) {
			s[path.Join(name, strings.TrimSpace(line))] = entry{Kind: directory}
		}
	case ".gz":
		e.Content, err = readAll(gzip.NewReader(raw))
		s[name] = e
	case ".rdc":
		e.Content, err = readAll(stream.NewReader(raw, stream.Options{Format: stream.RDC}))
		s[name] = e
	case ".db":
		e.Content, err = w.dumpDatabase(at, e.Content)
		s[name] = e
	default:
		s[name] = e
	}
	if err != nil {
		note("  %s: %v", at, err)
	}
}

func readAll[R io.Reader](r R, err error) (string, error) {
	if err != nil {
		return "", err
	}
	content, err := io.ReadAll(r)
	return string(content), err
}

func decodeTar(s state, top string, raw io.Reader) error {
	for archive := tar.NewReader(raw); ; {
		member, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		content, err := readAll(archive, err)
		if err != nil {
			return err
		}
		switch name := path.Join(top, member.Name); member.Typeflag {
		case tar.TypeDir:
			s[name] = entry{Kind: directory}
		case tar.TypeSymlink:
			s[name] = entry{Kind: symlink, Content: member.Linkname}
		case tar.TypeLink:
			s[name] = s[path.Join(top, member.Linkname)]
		default:
			s[name] = entry{Kind: file, Mode: member.FileInfo().Mode(), Content: content}
		}
	}
}

// dumpDatabase works on a copy, since opening a database may roll it back.
func (w *world) dumpDatabase(at, content string) (string, error) {
	dir, err := os.MkdirTemp("", "")
	w.must(err)
	database := filepath.Join(dir, "db")
	w.must(os.WriteFile(database, []byte(content), 0o600))
	if journal, err := os.ReadFile(at + "-journal"); err == nil {
		w.must(os.WriteFile(database+"-journal", journal, 0o600))
	}
	rows, err := exec.Command("sqlite3", "-bail", database, "pragma integrity_check", "select n from t where length(padding) = 10 * n").Output()
	if err != nil || !strings.HasPrefix(string(rows), "ok\n") {
		return "", errors.Join(err, errors.New(string(rows)))
	}
	return string(rows), nil
}
