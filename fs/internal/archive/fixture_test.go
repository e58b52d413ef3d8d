package archive

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/export"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func need(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") == "true" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip(err)
		}
	}
}

// shell runs a script in a directory and returns its output. Any message fails the test.
func shell(t *testing.T, dir, script string, stdin []byte) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil || stderr.Len() > 0 {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return out
}

func newTree(t *testing.T, script string) string {
	t.Helper()
	dir := t.TempDir()
	shell(t, dir, script, nil)
	return dir
}

// richTree has a file of each kind that a tar can hold.
func richTree(t *testing.T) string {
	t.Helper()
	need(t, "setfacl", "setfattr", "tar")
	long := strings.Repeat("long\xff", 40)
	dir := newTree(t, `
		mkdir -p sub/deep empty `+long+`
		seq 400000 >large; echo small >sub/small; : >nothing; echo x >`+long+`/`+long+`; echo y >'new
line'
		ln sub/small hard; ln sub/small sub/deep/hard; ln `+long+`/`+long+` z
		ln -s ../large sub/link; ln -s /`+long+` absolute; ln -P sub/link linked-link; mkfifo fifo
		truncate -s 3M hole `+long+`/sparse
		for n in 1 3 5 7 9 11; do echo data | dd of=`+long+`/sparse bs=128k seek=$n conv=notrunc status=none; done
		echo end | dd of=late bs=1M seek=2 status=none
		setfattr -n user.empty large; setfattr -n 'user.a=b%3D' -v 0x000a3dff sub/small; setfattr -n user.dir -v 1 .
		setfacl -m u:1234:rw,g:0:r large; setfacl -m g:77:rx -m d:u:4321:rwx sub; setfacl -dm o::r empty
		chmod 4751 nothing; chmod 3775 sub/deep
		if [ $(id -u) = 0 ]; then
			mknod char c 300 70000; mknod block b 7 1; chown -h 4000000000:3000000000 late absolute
			setfattr -h -n trusted.link -v 1 sub/link
		fi
		touch -d '1960-01-01 00:00:00.25' large; touch -d '1969-12-31 23:59:59.5 UTC' hole; touch -d 2300-01-01 sub`)
	return dir
}

type fixture struct {
	*testing.T
	v     *volume.Volume
	store string
	opts  ImportOptions

	problems, skipped []string
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, store: t.TempDir()}
	f.opts.Problem = func(path string, _ error) { f.problems = append(f.problems, path) }
	f.opts.Skipped = func(path, _ string) { f.skipped = append(f.skipped, path) }
	f.open()
	t.Cleanup(func() { must(t, f.v.Close()) })
	return f
}

func (f *fixture) open() {
	var err error
	f.v, err = volume.Open(f.store, volume.Options{Create: true})
	must(f, err)
}

func (f *fixture) tryDir(source, dest string) (ImportResult, error) {
	dir, err := os.Open(source)
	must(f, err)
	defer func() { must(f, dir.Close()) }()
	return ImportDir(f.Context(), f.v, dir, dest, f.opts)
}

func (f *fixture) tryTar(stream []byte, dest string) (ImportResult, error) {
	return ImportTar(f.Context(), f.v, bytes.NewReader(stream), dest, f.opts)
}

func (f *fixture) ok(result ImportResult, err error) ImportResult {
	f.Helper()
	must(f, err)
	f.wantProblems()
	return result
}

func (f *fixture) wantProblems(want ...string) {
	f.Helper()
	slices.Sort(f.problems)
	if slices.Sort(want); !slices.Equal(f.problems, want) {
		f.Fatalf("problems with %q, want %q", f.problems, want)
	}
	f.problems = nil
}

func (f *fixture) attr(name string) volume.Attr {
	f.Helper()
	attr, err := f.v.Resolve(name, false)
	must(f, err)
	return attr
}

func (f *fixture) read(name string) string {
	f.Helper()
	attr := f.attr(name)
	data := make([]byte, attr.Size)
	_, err := f.v.Read(attr.ID, 0, data)
	must(f, err)
	return string(data)
}

func (f *fixture) export(name string) []byte {
	f.Helper()
	var out bytes.Buffer
	must(f, export.Tar(f.Context(), f.v, f.attr(name), filepath.Base(name), &out, export.Options{Problem: f.opts.Problem, Skipped: f.opts.Skipped}))
	return out.Bytes()
}

// inodes has all that the volume knows of each file, ctime and id included.
func (f *fixture) inodes(top string) map[string]volume.Attr {
	all := map[string]volume.Attr{}
	must(f, f.v.Walk(f.Context(), ".", f.attr(top), func(at *treepath.Path, attr volume.Attr) error {
		name := filepath.Clean(at.String())
		all[name] = attr
		return nil
	}))
	return all
}

func (f *fixture) wantNames(top, want string) {
	f.Helper()
	if got := strings.Join(slices.Sorted(maps.Keys(f.inodes(top))), " "); got != want {
		f.Errorf("%s has %q, want %q", top, got, want)
	}
}

// listing has a line for each file, with what a faithful copy must keep.
type listing map[string]string

func (l listing) add(name string, m *metadata, content, firstName string) {
	l[name] = fmt.Sprintf("mode %o owner %d:%d device %x mtime %v target %q xattrs %q size %d sum %.8x inode of %q",
		m.mode, m.uid, m.gid, m.device, m.mtime.UTC(), m.target, m.xattrs, m.size, sha256.Sum256([]byte(content)), firstName)
}

func (l listing) mustEqual(t *testing.T, want listing) {
	t.Helper()
	all := maps.Clone(want)
	maps.Copy(all, l)
	for name := range all {
		if l[name] != want[name] {
			t.Errorf("%q:\n got %s\nwant %s", name, l[name], want[name])
		}
	}
	if t.Failed() {
		t.FailNow()
	}
}

func (f *fixture) list(top string) listing {
	l, first, inodes := listing{}, map[volume.ID]string{}, f.inodes(top)
	for _, name := range slices.Sorted(maps.Keys(inodes)) {
		attr, content := inodes[name], ""
		m, err := describe(f.v, &attr)
		if must(f, err); attr.IsRegular() {
			content = f.read(top + "/" + name)
		}
		if first[attr.ID] == "" {
			first[attr.ID] = name
		}
		l.add(name, &m, content, first[attr.ID])
	}
	return l
}

func listHost(t *testing.T, top string) listing {
	var names []string
	must(t, filepath.Walk(top, func(name string, _ os.FileInfo, err error) error {
		relative, relErr := filepath.Rel(top, name)
		names = append(names, relative)
		return errors.Join(err, relErr)
	}))
	slices.Sort(names)
	l, first, buffer := listing{}, map[uint64]string{}, make([]byte, maxXattrList)
	for _, name := range names {
		full := filepath.Join(top, name)
		var st unix.Stat_t
		must(t, unix.Lstat(full, &st))
		m, err := host{}.describeSpecial(unix.AT_FDCWD, full, full, &st, buffer)
		var content []byte
		if must(t, err); m.isRegular() {
			content, err = os.ReadFile(full)
		}
		if must(t, err); first[st.Ino] == "" {
			first[st.Ino] = name
		}
		l.add(name, &m, string(content), first[st.Ino])
	}
	return l
}

// wantIdle checks that an import changes nothing at all.
func (f *fixture) wantIdle(run func() (ImportResult, error)) {
	f.Helper()
	before := f.inodes("/")
	if result := f.ok(run()); result != (ImportResult{Unchanged: result.Unchanged}) || result.Unchanged == 0 {
		f.Errorf("a second import did %+v", result)
	}
	if !maps.Equal(before, f.inodes("/")) {
		f.Error("a second import changed inodes")
	}
}
