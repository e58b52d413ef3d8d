package fs_test

import (
	"errors"
	iofs "io/fs"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func open(t *testing.T, store string, opts fs.Options) *fs.Volume {
	t.Helper()
	v, err := fs.Open(store, opts)
	must(t, err)
	t.Cleanup(func() {
		if err := v.Close(); err != nil && !errors.Is(err, iofs.ErrClosed) {
			t.Error(err)
		}
	})
	return v
}

func newVolume(t *testing.T) *fs.Volume { return open(t, t.TempDir(), fs.Options{Create: true}) }

func wantContent(t *testing.T, v *fs.Volume, name, want string) {
	t.Helper()
	if got, err := v.ReadFile(name); err != nil || string(got) != want {
		t.Errorf("%s holds %q, %v; want %q", name, got, err, want)
	}
}

func stat(t *testing.T, v *fs.Volume, name string) iofs.FileInfo {
	t.Helper()
	info, err := v.Lstat(name)
	must(t, err)
	return info
}

func TestConformsToFS(t *testing.T) {
	store := t.TempDir()
	v := open(t, store, fs.Options{Create: true})
	must(t, v.MkdirAll("a/b/empty", 0o755), v.WriteFile("a/b/long", []byte(strings.Repeat("block", 3400)), 0o644),
		v.WriteFile("none", nil, 0o600), v.WriteFile("a/short", []byte("short"), 0o644),
		v.Symlink("../short", "a/b/link"), v.Link("a/short", "hard"), v.CreateSnapshot("s"))
	names := []string{"a/b/empty", "a/b/long", "a/b/link", "none", "hard"}
	must(t, fstest.TestFS(v, names...), v.RemoveAll("a"), v.Close())

	v = open(t, store, fs.Options{ReadOnly: true})
	snapshots, err := iofs.Sub(v, ".snapshots")
	must(t, err, fstest.TestFS(snapshots, "s/a/b/long"), fstest.TestFS(v, "none", "hard"))
	for _, err := range []error{v.Mkdir("d", 0o755), v.Remove("hard"), v.Chmod("hard", 0), errOf(v.Create("hard"))} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("a change to a read-only volume: %v", err)
		}
	}
}

func TestErrors(t *testing.T) {
	v := newVolume(t)
	must(t, v.MkdirAll("dir/sub", 0o755), v.WriteFile("file", nil, 0o644), v.Symlink("loop", "loop"),
		v.Symlink("../x", "out"), v.Symlink("/file", "absolute"), v.Symlink("nowhere", "dangling"), v.CreateSnapshot("s"))
	for i, test := range []struct{ got, want error }{
		{errOf(v.Open("missing")), iofs.ErrNotExist},
		{errOf(v.Open("/file")), iofs.ErrInvalid},
		{errOf(v.Open("file/x")), syscall.ENOTDIR},
		{errOf(v.Open("loop")), syscall.ELOOP},
		{errOf(v.Open("absolute")), syscall.EXDEV},
		{errOf(v.Create("out")), syscall.EXDEV},
		{errOf(v.Create("dir")), syscall.EISDIR},
		{errOf(v.Create("missing/x")), syscall.ENOENT},
		{errOf(v.Create(".snapshots/s/file")), syscall.EROFS},
		{errOf(v.Create(strings.Repeat("n", 256))), syscall.ENAMETOOLONG},
		{errOf(v.OpenFile("dangling", os.O_CREATE|os.O_EXCL, 0)), iofs.ErrExist},
		{errOf(v.ReadFile("dir")), syscall.EISDIR},
		{errOf(v.ReadDir("file")), syscall.ENOTDIR},
		{errOf(v.ReadLink("file")), syscall.EINVAL},
		{v.Mkdir(".", 0o755), syscall.EEXIST},
		{v.MkdirAll("file", 0o755), syscall.ENOTDIR},
		{v.MkdirAll("dangling", 0o755), syscall.EEXIST},
		{v.Remove("dir"), syscall.ENOTEMPTY},
		{v.RemoveAll("."), syscall.EINVAL},
		{v.RemoveAll(".snapshots/s"), syscall.EROFS},
		{v.Rename("dir", "dir/sub/x"), syscall.EINVAL},
		{v.Rename("file", "../x"), iofs.ErrInvalid},
		{v.Link("dir", "x"), syscall.EPERM},
		{v.Chown("file", -2, 0), syscall.EINVAL},
		{v.SetCodec("file", 200), syscall.EINVAL},
		{v.CreateSnapshot("s"), iofs.ErrExist},
		{v.DeleteSnapshot("t"), iofs.ErrNotExist},
		{v.HoldSnapshot("t"), iofs.ErrNotExist},
	} {
		if !errors.Is(test.got, test.want) || !errors.As(test.got, new(*iofs.PathError)) {
			t.Errorf("case %d: got %v, want a PathError with %v", i, test.got, test.want)
		}
	}
	must(t, v.RemoveAll("missing/x"), v.MkdirAll("dir/sub", 0o755))
}

func TestNamesAndAttributes(t *testing.T) {
	v := newVolume(t)
	when := time.Unix(-5, 7)
	must(t, v.Mkdir("dir", 0o700), v.SetCodec("dir", codec.LZW), v.Symlink("caf\xe9", "dir/link"),
		v.WriteFile("dir/link", []byte("through"), 0o600), v.Rename("dir/caf\xe9", "moved"),
		v.Chown("moved", 12, 34), v.Chown("moved", -1, 56), v.Chmod("moved", iofs.ModeSetuid|0o750),
		v.Chtimes("moved", time.Time{}, when), v.Link("moved", "other"))
	wantContent(t, v, "other", "through")
	info := stat(t, v, "moved")
	st := info.Sys().(*syscall.Stat_t)
	if info.Mode() != iofs.ModeSetuid|0o750 || !info.ModTime().Equal(when) || st.Uid != 12 || st.Gid != 56 || st.Nlink != 2 {
		t.Errorf("got %v, %+v", info, st)
	}
	if c, err := v.Codec("moved"); c != codec.LZW || err != nil {
		t.Errorf("inherited the codec %v, %v", c, err)
	}
	must(t, v.CreateSnapshot("b"), v.CreateSnapshot("c"), v.CreateSnapshot("a"), v.DeleteSnapshot("c"))
	if list, err := v.Snapshots(); err != nil || len(list) != 2 || list[0].Name != "b" || list[1].Name != "a" {
		t.Errorf("snapshots: %v, %v", list, err)
	}
}

func TestExtendedAttributes(t *testing.T) {
	v := newVolume(t)
	value := []byte("first")
	must(t, v.WriteFile("file", nil, 0o644), v.Symlink("file", "link"),
		v.SetXattr("link", "user.a", value), v.SetXattr("file", "user.empty", nil), v.CreateSnapshot("s"))
	got, err := v.Xattr("file", "user.a")
	must(t, err)
	clear(value) // neither slice is the volume's own
	clear(got)
	must(t, v.RemoveXattr("file", "user.a"))
	if got, err := v.Xattr(".snapshots/s/file", "user.a"); string(got) != "first" || err != nil {
		t.Errorf("the snapshot has %q, %v", got, err)
	}
	if names, err := v.XattrNames("file"); len(names) != 1 || names[0] != "user.empty" || err != nil {
		t.Errorf("the names are %q, %v", names, err)
	}
	for i, test := range []struct{ got, want error }{
		{errOf(v.Xattr("file", "user.a")), syscall.ENODATA},
		{v.RemoveXattr("file", "user.a"), syscall.ENODATA},
		{v.SetXattr("file", "plain", nil), syscall.EOPNOTSUPP},
		{v.SetXattr("file", "user.a", make([]byte, 64<<10+1)), syscall.E2BIG},
		{v.SetXattr(".snapshots/s/file", "user.a", nil), syscall.EROFS},
		{errOf(v.XattrNames("missing")), iofs.ErrNotExist},
	} {
		if !errors.Is(test.got, test.want) {
			t.Errorf("case %d: got %v, want %v", i, test.got, test.want)
		}
	}
}

func TestHeldSnapshotIsNotDeleted(t *testing.T) {
	v := newVolume(t)
	must(t, v.CreateSnapshot("a"), v.CreateSnapshot("b"), v.HoldSnapshot("b"), v.HoldSnapshot("b"))
	if err := v.DeleteSnapshot("b"); !errors.Is(err, syscall.EBUSY) {
		t.Errorf("deleting gives %v", err)
	}
	if list, err := v.Snapshots(); err != nil || len(list) != 2 || list[0].Held || !list[1].Held {
		t.Errorf("snapshots: %v, %v", list, err)
	}
	must(t, v.ReleaseSnapshot("b"), v.DeleteSnapshot("b"))
}

func TestCloseWhileInUse(t *testing.T) {
	store := t.TempDir()
	v := open(t, store, fs.Options{Create: true})
	f, err := v.Create("file")
	must(t, err)
	var started, done sync.WaitGroup
	var appended int64
	for _, use := range []func() error{
		func() error {
			n, err := f.Write([]byte("data"))
			appended += int64(n)
			return err
		},
		func() error { return errOf(f.Stat()) },
		func() error { return v.WriteFile("other", []byte("data"), 0o644) },
		func() error { return errOf(v.ReadDir(".")) },
		v.Sync,
	} {
		started.Add(1)
		done.Go(func() {
			err := use()
			for started.Done(); err == nil; {
				err = use()
			}
			if !errors.Is(err, iofs.ErrClosed) {
				t.Error(err)
			}
		})
	}
	started.Wait()
	must(t, v.Close())
	done.Wait()
	if err := f.Close(); !errors.Is(err, iofs.ErrClosed) {
		t.Errorf("closing a file of a closed volume: %v", err)
	}
	if size := stat(t, open(t, store, fs.Options{}), "file").Size(); size != appended {
		t.Errorf("%d bytes were written, and %d kept", appended, size)
	}
}
