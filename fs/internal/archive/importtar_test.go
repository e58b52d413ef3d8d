package archive

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// tarOf makes a member of each "DIR/", "FILE=CONTENT", "SYMLINK->TARGET" and "HARDLINK=>TARGET".
func tarOf(t testing.TB, members ...string) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, spec := range members {
		h, content := tar.Header{Name: spec, Typeflag: tar.TypeDir, Mode: 0o750, ModTime: time.Unix(1e9, 0)}, ""
		if name, target, ok := strings.Cut(spec, "->"); ok {
			h.Name, h.Linkname, h.Typeflag = name, target, tar.TypeSymlink
		} else if name, target, ok := strings.Cut(spec, "=>"); ok {
			h.Name, h.Linkname, h.Typeflag = name, target, tar.TypeLink
		} else if name, text, ok := strings.Cut(spec, "="); ok {
			h.Name, h.Size, h.Typeflag, content = name, int64(len(text)), tar.TypeReg, text
		}
		must(t, w.WriteHeader(&h))
		_, err := io.WriteString(w, content)
		must(t, err)
	}
	must(t, w.Close())
	return out.Bytes()
}

func gzipped(t testing.TB, data []byte) []byte {
	var out bytes.Buffer
	w, err := gzip.NewWriterLevel(&out, gzip.NoCompression)
	must(t, err)
	_, err = w.Write(data)
	must(t, err, w.Close())
	return out.Bytes()
}

func zstded(t testing.TB, data []byte) []byte {
	w, err := zstd.NewWriter(nil)
	must(t, err)
	return w.EncodeAll(data, nil)
}

func TestGNUTarKeepsEverything(t *testing.T) {
	f, source := newFixture(t), richTree(t)
	want := listHost(t, source)
	for _, flags := range []string{
		"--sparse-version=1.0 --xattrs-include='*'", "--sparse-version=0.1 --xattrs-exclude='system.*'", "--sparse-version=0.0",
	} {
		stream := shell(t, source, "tar -c --format=pax --sparse --acls --xattrs "+flags+" .", nil)
		f.ok(f.tryTar(stream, flags))
		f.list(flags).mustEqual(t, want)
		f.wantIdle(func() (ImportResult, error) { return f.tryTar(stream, flags) })
	}
}

func TestOlderFormats(t *testing.T) {
	need(t, "tar")
	const common = "mkdir d; seq 9000 >d/a; ln d/a b; ln -s d/a c; "
	long := strings.Repeat("n", 90)
	gnu := "mkdir " + long + "; echo >" + long + "/" + long + "; ln -s " + long + long + " l; " +
		"for n in $(seq 1 2 61); do echo $n | dd of=sparse bs=16k seek=$n status=none; done; truncate -s 2M sparse; "
	for format, script := range map[string]string{
		"v7": "", "ustar": "mkdir " + long + "; echo >" + long + "/" + long + "; ", "gnu --sparse --label=x": gnu, "oldgnu --sparse": gnu,
	} {
		f, source := newFixture(t), newTree(t, common+script+"find . -exec touch -hd 2001-02-03 {} +")
		if script == gnu {
			shell(t, source, "touch -d 1950-01-01 b", nil)
		}
		f.ok(f.tryTar(shell(t, source, "tar -c --format="+format+" .", nil), ""))
		f.list("/").mustEqual(t, listHost(t, source))
	}
}

func TestCompressedStreams(t *testing.T) {
	f, plain := newFixture(t), tarOf(t, "a=1", "b=2")
	for name, stream := range map[string][]byte{
		"gzip":         gzipped(t, plain),
		"gzip members": slices.Concat(gzipped(t, plain[:700]), gzipped(t, nil), gzipped(t, plain[700:])),
		"gzip padded":  append(gzipped(t, plain), make([]byte, 999)...),
		"zstd":         zstded(t, plain),
		"zstd frames":  slices.Concat([]byte("\x50\x2a\x4d\x18\x01\x00\x00\x00x"), zstded(t, plain[:700]), zstded(t, plain[700:])),
	} {
		f.ok(f.tryTar(stream, name))
		if got := f.read(name+"/a") + f.read(name+"/b"); got != "12" {
			t.Errorf("%s: %q", name, got)
		}
	}
}

func TestCutOffStreamDeletesNothing(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "a=old", "dir/x=1", "extra=1"), ""))
	f.opts.Delete = true
	plain := tarOf(t, "dir=now a file", "a="+strings.Repeat("new", 200))
	gz, zst := gzipped(t, plain), zstded(t, plain)
	cuts := [][]byte{gz[:len(gz)-1], gz[:len(gz)-8], gz[:5], zst[:len(zst)-1], zst[:len(zst)-4]}
	for size := 0; size < len(plain); size += 256 {
		cuts = append(cuts, plain[:size])
	}
	for _, cut := range cuts {
		if _, err := f.tryTar(cut, ""); !errors.Is(err, tarfile.ErrCutOff) &&
			!errors.Is(err, tarfile.ErrNoEndMarker) && !errors.Is(err, errNoInput) {
			t.Errorf("%d bytes: %v", len(cut), err)
		}
		f.wantNames("/", ". a dir dir/x extra")
		if a := f.read("a"); a != "old" && a != strings.Repeat("new", 200) {
			t.Errorf("%d bytes left %q", len(cut), a)
		}
	}
	if _, err := f.tryTar(slices.Concat(tarOf(t, "a=1"), plain), ""); !errors.Is(err, tarfile.ErrTrailingData) {
		t.Errorf("two archives: %v", err)
	}
	f.wantNames("/", ". a dir dir/x extra")
	f.ok(f.tryTar(plain, ""))
	f.wantNames("/", ". a dir")
}

func TestSpoiledFilesAreCopiedAgain(t *testing.T) {
	f, good := newFixture(t), gzipped(t, tarOf(t, "a=right"))
	if _, err := f.tryTar(bytes.Replace(good, []byte("right"), []byte("wrong"), 1), ""); !errors.Is(err, gzip.ErrChecksum) {
		t.Fatal(err)
	}
	if f.ok(f.tryTar(good, "")); f.read("a") != "right" {
		t.Error("the damaged copy stayed")
	}
}

func TestNoMemberLeavesTheDestination(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "outside/secret=1", "dest/old->../outside", "dest/old2->../outside", "dest/shared=>outside/secret"), ""))
	before := f.list("outside")
	_, err := f.tryTar(tarOf(t,
		"../outside/a=x", "x/../../outside/b=x", "/outside/c=x", "new->../outside", "new/d=x", "old/e=x", "shared=22",
		"f=>../outside/secret", "g=>new/secret", "h=>old2/secret", "i=>/outside/secret", "j=>.", ".=x",
		strings.Repeat("n", 256)+"=x"), "dest")
	must(t, err)
	f.wantProblems("../outside/a", "x/../../outside/b", "new/d", "f", "g", "h", "i", "j", ".", strings.Repeat("n", 256))
	f.list("outside").mustEqual(t, before)
	f.wantNames("dest", ". new old old/e old2 outside outside/c shared")
}

func TestOrderAndDuplicates(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "d/e/a=1", "link=>d/e/a", "d/e/a=2", "d/e/", "x=1", "x/", "x/y=3", "z/", "z/gone=1", "z=4", "w=>z", "w=>w"), ""))
	f.wantNames("/", ". d d/e d/e/a link w x x/y z")
	if got := f.read("link") + f.read("d/e/a") + f.read("x/y") + f.read("z") + f.read("w"); got != "12344" {
		t.Errorf("the files hold %q", got)
	}
	if dir := f.attr("d/e"); dir.Mode&0o777 != 0o750 || dir.Mtime.Unix() != 1e9 {
		t.Errorf("a directory after its entries got %+v", dir)
	}
}

func TestRecords(t *testing.T) {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	withACL := func(name, entry string) *tar.Header {
		return &tar.Header{Name: name, PAXRecords: map[string]string{"SCHILY.acl.access": "user::rw-,group::r--,other::---,mask::rw-," + entry}}
	}
	must(t, w.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"uid": "77"}}),
		w.WriteHeader(withACL("star", "user:no-such-user:r--:12")), w.WriteHeader(withACL("unknown", "user:no-such-user:r--")),
		w.WriteHeader(withACL("invalid", "nonsense")),
		w.WriteHeader(&tar.Header{Name: "foreign", Uid: 1 << 22, PAXRecords: map[string]string{"SCHILY.xattr.com.apple.x": "1"}}), w.Close())
	f := newFixture(t)
	_, err := f.tryTar(out.Bytes(), "")
	must(t, err)
	f.wantProblems("unknown", "invalid")
	f.wantNames("/", ". foreign star unknown")
	value, err := f.v.Xattr(f.attr("star").ID, acl.AccessXattr)
	must(t, err)
	list, err := acl.Parse(value)
	must(t, err)
	if !slices.Contains(list, acl.Entry{Tag: acl.User, ID: 12, Perm: 4}) {
		t.Errorf("the list is %v", list)
	}
	if f.attr("star").UID != 77 || f.attr("foreign").UID != 1<<22 || !slices.Equal(f.skipped, []string{"foreign"}) {
		t.Errorf("owners %d and %d, notices for %q", f.attr("star").UID, f.attr("foreign").UID, f.skipped)
	}
}

func FuzzImportTar(fuzz *testing.F) {
	plain := tarOf(fuzz, "d/", "d/a=1", "s->../outside", "s/x=2", "h=>d/a", strings.Repeat("n", 200)+"=3")
	sparse, err := (&tarfile.Member{
		Name: "sparse", Mode: syscall.S_IFREG, Extents: []tarfile.Extent{tarfile.Between(1<<30, 1<<30+512)}, Size: 1 << 40, Xattrs: xattrs{"user.a": {1}},
	}).Encode()
	must(fuzz, err)
	for _, seed := range [][]byte{plain, gzipped(fuzz, plain), zstded(fuzz, plain), append(sparse, make([]byte, 1536)...)} {
		fuzz.Add(seed)
	}
	v, err := volume.Open(fuzz.TempDir(), volume.Options{Create: true})
	must(fuzz, err)
	fuzz.Cleanup(func() { must(fuzz, v.Close()) })
	_, err = ImportTar(fuzz.Context(), v, bytes.NewReader(tarOf(fuzz, "outside/secret=1", "dest/")), "", ImportOptions{})
	must(fuzz, err)
	fuzz.Fuzz(func(t *testing.T, stream []byte) {
		f := &fixture{T: t, v: v, opts: ImportOptions{Delete: true, AllowEmpty: true}}
		before := f.inodes("outside")
		// With checksums made right, a changed header gets past the first test.
		stream = slices.Clone(stream)
		for block := range slices.Chunk(stream, tarfile.BlockSize) {
			if len(block) == tarfile.BlockSize && bytes.HasPrefix(block[257:], []byte("ustar")) {
				checksum, sum := block[148:156], 0
				copy(checksum, "        ")
				for _, b := range block {
					sum += int(b)
				}
				copy(checksum, fmt.Sprintf("%07o\x00", sum))
			}
		}
		if _, err := f.tryTar(stream, "dest"); err == nil {
			f.ok(f.tryTar(f.export("dest"), "dest"))
		}
		f.ok(f.tryTar(tarOf(t), "dest"))
		f.wantNames("/", ". dest outside outside/secret")
		if !maps.Equal(before, f.inodes("outside")) {
			t.Error("the stream changed what is outside the destination")
		}
	})
}

func TestLargeAttributesOfADirectory(t *testing.T) {
	var out bytes.Buffer
	w, value := tar.NewWriter(&out), strings.Repeat("v", 2*maxHeldXattrs)
	dir := &tar.Header{Name: "d/", Mode: 0o700, ModTime: time.Unix(1e9, 0), PAXRecords: map[string]string{"SCHILY.xattr.user.x": value}}
	must(t, w.WriteHeader(dir), w.WriteHeader(&tar.Header{Name: "d/file"}), w.Close())
	f := newFixture(t)
	f.ok(f.tryTar(out.Bytes(), ""))
	if got, err := f.v.Xattr(f.attr("d").ID, "user.x"); err != nil || string(got) != value || f.attr("d").Mtime.Unix() != 1e9 {
		t.Errorf("%d bytes of attribute, %v, in %+v", len(got), err, f.attr("d"))
	}
}
