package admin

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func errOf[Result Imported | Recoded | Usage | Snapshot](_ Result, err error) error { return err }

// The time left is right only if the work ends at what was measured.
func TestProgressEndsAtTheSizeOfTheFiles(t *testing.T) {
	const large, sparse, all = 3<<20 + 5, 1 << 30, 2*(3<<20+5) + 1<<30
	t.Chdir(t.TempDir())
	must(t, os.MkdirAll("source/dir", 0o755), os.WriteFile("source/dir/large", bytes.Repeat([]byte{1}, large), 0o644),
		os.Link("source/dir/large", "source/link"), os.WriteFile("source/sparse", []byte("x"), 0o644), os.Truncate("source/sparse", sparse))
	var last Progress
	ctx, w := t.Context(), Watcher{Progress: func(p Progress) { last = p }}
	// A total that is measured aside may come too late for work this short.
	expect := func(what string, bytes int64, totalIsCertain bool, err error) {
		t.Helper()
		if err != nil || last.Bytes != bytes || last.TotalBytes != bytes && (totalIsCertain || last.TotalBytes != 0) {
			t.Errorf("%s ends at %+v, not at %d: %v", what, last, bytes, err)
		}
	}
	opts := ImportOptions{Watcher: w}
	expect("an import", all, false, errOf(Import(ctx, "store", "source", "/", opts)))
	expect("an import of nothing new", all, false, errOf(Import(ctx, "store", "source", "/", opts)))
	expect("recoding", all, false, errOf(SetCodec(ctx, codec.LZW, []string{"store"}, true, w)))
	expect("stat", large+sparse, true, errOf(Stat(ctx, []string{"store"}, w)))
	var archive bytes.Buffer
	expect("an export", all, false, Export(ctx, "store", &archive, ExportOptions{Watcher: w}))
	must(t, os.WriteFile("all.tar", archive.Bytes(), 0o644))
	expect("an import of an archive", int64(archive.Len()), true, errOf(Import(ctx, "store", "all.tar", "/", opts)))
	expect("an import of a file", large, true, errOf(Import(ctx, "store", "source/link", "/", opts)))

	must(t, errOf(CreateSnapshot(ctx, "store", "s")), errOf(RestoreSnapshot(ctx, "store", "s", w)))
	if last.TotalFiles < 4 || last.Files != last.TotalFiles {
		t.Errorf("a restore ends at %+v", last)
	}

	v, err := volume.Open("store", volume.Options{ReadOnly: true})
	must(t, err)
	if total, err := sizeOf(ctx, v, []volume.ID{volume.Root}, true); total != all || err != nil {
		t.Errorf("the volume measures %d: %v", total, err)
	}
	must(t, v.Close())
}

func TestImportedTellsOfFailures(t *testing.T) {
	source := t.TempDir()
	must(t, os.Mkdir(filepath.Join(source, ".snapshots"), 0o755))
	done, err := ImportDir(t.Context(), t.TempDir(), source, "/", ImportOptions{})
	if err != nil || done.Err() == nil || !strings.HasPrefix(done.Err().Error(), "1 file ") {
		t.Errorf("%+v: %v, %v", done, err, done.Err())
	}
}
