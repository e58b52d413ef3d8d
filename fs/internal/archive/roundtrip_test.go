package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/fs/internal/export"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// memberNames reads a stream with the standard library.
func memberNames(t *testing.T, stream []byte) string {
	t.Helper()
	var names []string
	for r := tar.NewReader(bytes.NewReader(stream)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return strings.Join(names, " ")
		}
		must(t, err)
		names = append(names, h.Name)
	}
}

func (f *fixture) create(name string, fileType uint32, data []byte) volume.ID {
	attr, err := f.v.Create(volume.Root, name, volume.NewFile{Mode: fileType | 0o644})
	must(f, err, f.v.Write(attr.ID, 0, data))
	return attr.ID
}

func TestGNUTarRestoresAnExport(t *testing.T) {
	f, source, restored := newFixture(t), richTree(t), t.TempDir()
	f.ok(f.tryDir(source, "a"))
	_, err := f.v.CreateSnapshot("s")
	must(t, err)
	stream := f.export("a")
	shell(t, restored, "tar -xp --warning=no-timestamp --warning=no-unknown-keyword --xattrs --xattrs-include='*' --acls", stream)
	want := listHost(t, source)
	listHost(t, restored).mustEqual(t, want)
	var st syscall.Stat_t
	if must(t, syscall.Stat(filepath.Join(restored, "late"), &st)); st.Blocks*512 > 1<<20 {
		t.Errorf("a sparse file takes %d blocks", st.Blocks)
	}
	if !bytes.Equal(f.export(".snapshots/s/a"), stream) {
		t.Error("a snapshot of the same tree gives another stream")
	}
	f.ok(f.tryTar(stream, "b"))
	f.list("b").mustEqual(t, want)
}

func TestExportOrderAndSockets(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "c=1", "a/z=2", "a/b=3", "b=>c"), ""))
	f.create("socket", syscall.S_IFSOCK, nil)
	if got := memberNames(t, f.export("/")); got != "./ ./a/ ./a/b ./a/z ./b ./c" || !slices.Equal(f.skipped, []string{"socket"}) {
		t.Errorf("exported %q, skipped %q", got, f.skipped)
	}
	if got := memberNames(t, f.export("a/z")); got != "z" {
		t.Errorf("a single file gave %q", got)
	}
}

func TestHugeSparseFiles(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryDir(newTree(t, "echo host | dd of=file bs=1M seek=500000 status=none; truncate -s 1T file"), ""))
	id := f.attr("file").ID
	must(t, f.v.Write(id, 1<<49, []byte("more")), f.v.SetAttr(id, volume.Change{Size: new(int64(1 << 50))}))
	f.ok(f.tryTar(f.export("file"), "copy"))
	copied := f.attr("copy/file")
	for offset, want := range map[int64]string{500000 << 20: "host", 1 << 49: "more", 1<<50 - 4: "\x00\x00\x00\x00"} {
		got := make([]byte, 4)
		if n, err := f.v.Read(copied.ID, offset, got); err != nil || string(got[:n]) != want {
			t.Errorf("at %d: %q, %v", offset, got[:n], err)
		}
	}
}

func TestDamagedFilesAreLeftOut(t *testing.T) {
	f := newFixture(t)
	noise := make([]byte, 1000)
	_, err := rand.NewChaCha8([32]byte{}).Read(noise)
	must(t, err)
	f.create("bad", syscall.S_IFREG, noise)
	f.create("bad at the end", syscall.S_IFREG, append(bytes.Repeat([]byte{1}, export.MaxBuffered), noise...))
	f.create("good", syscall.S_IFREG, []byte("good"))
	must(t, f.v.Close())
	segments, err := filepath.Glob(filepath.Join(f.store, "segments", "*"))
	must(t, err)
	for _, name := range segments {
		if strings.HasSuffix(name, ".par") { // or the damage would be healed
			must(t, os.Remove(name))
			continue
		}
		data, err := os.ReadFile(name)
		must(t, err, os.WriteFile(name, bytes.ReplaceAll(data, noise[500:508], []byte("damaged!")), 0o600))
	}
	f.open()
	if got := memberNames(t, f.export("/")); got != "./ ./good" {
		t.Errorf("exported %q", got)
	}
	f.wantProblems("bad", "bad at the end")
}

func TestExportOfAChangingTree(t *testing.T) {
	f := newFixture(t)
	large := f.create("large", syscall.S_IFREG, bytes.Repeat([]byte{1}, export.MaxBuffered+tarfile.ChunkSize+1))
	f.create("next", syscall.S_IFREG, []byte("next"))
	f.create("removed", syscall.S_IFREG, nil)
	var out bytes.Buffer
	must(t, export.Tar(t.Context(), f.v, f.attr("/"), "", &out, export.Options{
		Problem: f.opts.Problem,
		Progress: func(files, bytes int64) {
			if files == 1 && bytes == tarfile.ChunkSize {
				must(t, f.v.SetAttr(large, volume.Change{Size: new(int64(0))}), f.v.Unlink(volume.Root, "removed"))
				f.ok(f.tryTar(tarOf(t, "next=replaced"), ""))
				must(t, f.v.Collect(t.Context(), func(_, _ int64) {}))
			}
		},
	}))
	f.wantProblems("large")
	if got := memberNames(t, out.Bytes()); got != "./ ./large ./next" {
		t.Errorf("exported %q", got)
	}
}
