package archive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"

	"golang.org/x/sys/unix"
)

func TestImportDirKeepsEverything(t *testing.T) {
	f, source := newFixture(t), richTree(t)
	// Nothing of the directory above may stick.
	f.ok(f.tryDir(newTree(t, "setfacl -dm u:99:rwx .; chmod g+s .; [ $(id -u) != 0 ] || chgrp 55 ."), "above"))
	result := f.ok(f.tryDir(source, "/above/new/dest"))
	want := listHost(t, source)
	f.list("above/new/dest").mustEqual(t, want)
	if result.Imported != int64(len(want)-1) {
		t.Errorf("%+v for %d files", result, len(want)-1)
	}
	f.opts.Delete = true
	f.wantIdle(func() (ImportResult, error) { return f.tryDir(source, "above/new/dest") })
}

func TestImportFollowsChanges(t *testing.T) {
	need(t, "setfacl", "setfattr", "tar")
	imports := map[string]func(f *fixture, source string) (ImportResult, error){
		"directory": func(f *fixture, source string) (ImportResult, error) { return f.tryDir(source, "d") },
		"tar": func(f *fixture, source string) (ImportResult, error) {
			return f.tryTar(shell(f.T, source, "tar -c --sort=name --format=pax --xattrs --acls .", nil), "d")
		},
	}
	for name, run := range imports {
		t.Run(name, func(t *testing.T) {
			f, source := newFixture(t), t.TempDir()
			f.opts.Delete = true
			for _, change := range []string{
				"mkdir -p dir/sub; echo 1 >a; echo 2 >dir/sub/b; ln a c; ln -s a link; setfattr -n user.x -v 1 a",
				"ln a 0; ln a dir/z",
				"cp -a c c2; mv c2 c",
				"ln -f c a",
				"chmod 600 a; setfattr -x user.x 0; setfacl -m u:5:r dir/sub/b dir",
				"echo more >>a; ln -sfn b link; setfacl -b dir",
				"rm -r dir link; echo file >dir; ln dir zz; mkdir link; echo 3 >link/x",
				"rm -r link a; ln c link",
			} {
				t.Log(change)
				shell(t, source, change, nil)
				if change == "cp -a c c2; mv c2 c" || change == "ln -f c a" {
					f.ok(run(f, source)) // which of the parted names keeps the inode is left to the workers
				} else {
					f.rehearseAndRun(func() (ImportResult, error) { return run(f, source) })
				}
				f.list("d").mustEqual(t, listHost(t, source))
				f.wantIdle(func() (ImportResult, error) { return run(f, source) })
			}
		})
	}
}

// Small files take one transaction, and share a buffer that must not show through their holes.
func TestFilesOnBothSidesOfOneTransaction(t *testing.T) {
	need(t, "setfattr", "tar")
	source := newTree(t, fmt.Sprintf(`
		for step in -20 -1 0 1; do
			size=$((%d + step))
			seq 400000 | head -c $size >dense$step
			cp dense$step tagged$step; setfattr -n user.tag -v 0123456789 tagged$step
			truncate -s $size sparse$step
			echo data | dd of=sparse$step bs=128k seek=3 conv=notrunc status=none
		done
		for count in 64 65; do
			echo $count >tags$count
			for n in $(seq $count); do setfattr -n user.$n -v $n tags$count; done
		done`, volume.MaxInstall))
	f := newFixture(t)
	f.ok(f.tryDir(source, "dir"))
	f.ok(f.tryTar(shell(t, source, "tar -cS --sort=name --format=pax --xattrs .", nil), "tar"))
	must(t, f.v.Close())
	f.open()
	f.list("dir").mustEqual(t, listHost(t, source))
	f.list("tar").mustEqual(t, listHost(t, source))
}

func TestChangedAttributesNeedNoCopy(t *testing.T) {
	f, source := newFixture(t), newTree(t, "echo 1 >a; echo 2 >gone")
	f.ok(f.tryDir(source, ""))
	shell(t, source, "chmod 400 a; rm gone", nil)
	if result := f.ok(f.tryDir(source, "")); result != (ImportResult{Imported: 1}) || f.attr("a").Mode&0o777 != 0o400 {
		t.Errorf("%+v, mode %o", result, f.attr("a").Mode)
	}
	f.wantNames("/", ". a gone")
}

func TestMeasuringLeavesOutWhatTheImportDoes(t *testing.T) {
	source := newTree(t, "mkdir -p dir/cache store; printf 1 >a; ln a dir/b; printf 234 >dir/c; seq 9 >dir/cache/x; seq 9 >store/x; ln -s dir link")
	store, err := (host{}).statAt(unix.AT_FDCWD, source+"/store")
	must(t, err)
	w := &walker{importer: &importer{}, excluded: map[hostID]bool{hostIDOf(&store): true}}
	w.opts.Omit = func(path string, isDir bool) bool { return path == "dir/cache" && isDir }
	if total := w.measure(t.Context(), unix.AT_FDCWD, source, treepath.Top(""), make([]byte, 4096)); total != 5 {
		t.Errorf("measured %d bytes", total)
	}
}

func TestFileThatChangesIsCopiedAgain(t *testing.T) {
	f, source := newFixture(t), newTree(t, "seq 400000 >log; touch -d 2020-01-01 log")
	f.opts.Progress = func(r ImportResult) {
		if r.Bytes == tarfile.ChunkSize {
			// The worst case: neither size nor mtime gives the change away.
			cmd := exec.Command("sh", "-ec", "printf X 1<>log; touch -d 2020-01-01 log")
			cmd.Dir = source
			if err := cmd.Run(); err != nil {
				t.Error(err)
			}
		}
	}
	f.ok(f.tryDir(source, ""))
	f.opts.Progress = nil
	f.ok(f.tryDir(source, ""))
	if got := f.read("log")[:2]; got != "X\n" || !slices.Equal(f.skipped, []string{"log"}) {
		t.Errorf("the copy starts with %q; notices for %q", got, f.skipped)
	}
}

func TestUnreadableSourceKeepsEarlierCopy(t *testing.T) {
	if os.Geteuid() == 0 {
		rerunUnprivileged(t)
		return
	}
	f, source := newFixture(t), newTree(t, "mkdir closed blind; echo 1 | tee closed/a blind/b file gone")
	f.ok(f.tryDir(source, ""))
	shell(t, source, "echo 22 | tee file new; rm gone; chmod 0 closed file; chmod 400 blind", nil)
	defer shell(t, source, "chmod 700 closed blind", nil)
	f.opts.Delete = true
	result, err := f.tryDir(source, "")
	must(t, err)
	f.wantProblems("closed", "blind/b", "file")
	f.wantNames("/", ". blind blind/b closed closed/a file new")
	if result.Failed != 3 || result.Deleted != 1 || f.read("file") != "1\n" {
		t.Errorf("%+v, file holds %q", result, f.read("file"))
	}
}

// rerunUnprivileged runs a test again as a user whom permissions stop.
func rerunUnprivileged(t *testing.T) {
	cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	if out, err := cmd.CombinedOutput(); errors.As(err, new(*exec.ExitError)) {
		t.Fatalf("%v\n%s", err, out)
	} else if err != nil {
		t.Skipf("cannot run as another user: %v", err)
	}
}

func TestPathsPastPathMax(t *testing.T) {
	f, source := newFixture(t), t.TempDir()
	deep := strings.Repeat(strings.Repeat("d", 250)+"/", 20)
	root, err := os.OpenRoot(source)
	must(t, err)
	must(t, root.MkdirAll(deep, 0o755), root.WriteFile(deep+"file", []byte("deep"), 0o644), root.Symlink("file", deep+"link"), root.Close())
	f.ok(f.tryDir(source, "a"))
	f.ok(f.tryTar(f.export("a"), "b"))
	if f.read("b/"+deep+"file") != "deep" || f.attr("b/"+deep+"link").Target != "file" {
		t.Error("the deep files differ")
	}
}

func TestExcludedAndReservedNames(t *testing.T) {
	f, source := newFixture(t), newTree(t, "mkdir -p store .snapshots sub/.snapshots; touch store/x")
	f.opts.Exclude = []string{filepath.Join(source, "store"), filepath.Join(source, "missing")}
	_, err := f.tryDir(source, "/")
	must(t, err)
	f.wantProblems(".snapshots")
	f.wantNames("/", ". sub sub/.snapshots")
	if !slices.Equal(f.skipped, []string{"store"}) {
		t.Errorf("skipped %q", f.skipped)
	}
}

func TestBadDestinations(t *testing.T) {
	f, source := newFixture(t), newTree(t, "touch file; ln -s .. up; ln -s /x absolute; ln -s .snapshots/s frozen")
	f.ok(f.tryDir(source, ""))
	_, err := f.v.CreateSnapshot("s")
	must(t, err)
	for _, dest := range []string{"..", "/../x", "a/../../x", ".snapshots", "/.snapshots/s/x", "file", "file/x", "up/x", "absolute", "frozen"} {
		if _, err := f.tryDir(source, dest); err == nil {
			t.Errorf("imported into %q", dest)
		}
	}
	f.wantNames("/", ". absolute file frozen up")
}

func TestInterruptedImportResumes(t *testing.T) {
	f, source := newFixture(t), newTree(t, "for d in a b c; do mkdir $d; (cd $d; seq 100 | split -l1); done")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dir, err := os.Open(source)
	must(t, err)
	first, err := ImportDir(ctx, f.v, dir, "", ImportOptions{Progress: func(r ImportResult) {
		if r.Imported == 120 {
			cancel()
		}
	}})
	if must(t, dir.Close()); !errors.Is(err, context.Canceled) || first.Imported >= 300 {
		t.Fatalf("%+v, %v", first, err)
	}
	if second := f.ok(f.tryDir(source, "")); second.Unchanged < first.Imported {
		t.Errorf("%+v after %+v", second, first)
	}
	f.list("/").mustEqual(t, listHost(t, source))
}

func TestFullDiskEndsTheImport(t *testing.T) {
	f := &fixture{T: t, store: t.TempDir(), opts: ImportOptions{Delete: true}}
	if err := syscall.Mount("tmpfs", f.store, "tmpfs", 0, "size=32m"); err != nil {
		t.Skipf("a small disk takes the right to mount: %v", err)
	}
	defer func() { must(t, syscall.Unmount(f.store, 0)) }()
	f.open()
	defer func() { must(t, f.v.Close()) }()
	source := newTree(t, "echo earlier >file")
	f.ok(f.tryDir(source, ""))
	shell(t, source, "head -c 40M /dev/urandom >file", nil)
	if result, err := f.tryDir(source, ""); !errors.Is(err, syscall.ENOSPC) || f.read("file") != "earlier\n" {
		t.Errorf("%+v, %v", result, err)
	}

	for n, err := 0, error(nil); !errors.Is(err, syscall.ENOSPC); n++ {
		must(t, err)
		_, err = f.tryDir(newTree(t, "head -c 256k /dev/urandom >filler"), strconv.Itoa(n))
	}
	f.ok(f.tryDir(newTree(t, "truncate -s 1M hole"), "0"))
	if size := f.attr("0/hole").Size; size != 1<<20 {
		t.Errorf("the hole, which needs no room, has %d bytes", size)
	}
}

func BenchmarkImportGoSource(b *testing.B) {
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	must(b, err)
	source, err := os.Open(filepath.Join(strings.TrimSpace(string(goroot)), "src"))
	must(b, err)
	var files int64
	for b.Loop() {
		b.StopTimer()
		v, err := volume.Open(b.TempDir(), volume.Options{Create: true})
		must(b, err)
		b.StartTimer()
		result, err := ImportDir(b.Context(), v, source, "", ImportOptions{})
		must(b, err, v.Close())
		files += result.Imported
		b.SetBytes(result.Bytes)
	}
	must(b, source.Close())
	b.ReportMetric(float64(files)/b.Elapsed().Seconds(), "files/s")
}

func TestChecksumFindsEveryDifference(t *testing.T) {
	need(t, "tar")
	imports := map[string]func(f *fixture, source string) (ImportResult, error){
		"directory": func(f *fixture, source string) (ImportResult, error) { return f.tryDir(source, "d") },
		"tar": func(f *fixture, source string) (ImportResult, error) {
			return f.tryTar(shell(f.T, source, "tar -cS --format=pax .", nil), "d")
		},
	}
	for name, run := range imports {
		t.Run(name, func(t *testing.T) {
			f, source := newFixture(t), t.TempDir()
			f.opts.Checksum = true
			const put = "put() { printf $3 | dd of=$1 bs=1k seek=$2 conv=notrunc status=none; }; "
			for _, change := range []string{
				"echo a >small; seq 500000 >large; truncate -s 5M large",
				"put small 0 b", "put large 0 first", "put large 2500 late", "put large 4500 hole",
				"fallocate -p -o 4M -l 1M large", "fallocate -p -o 1M -l 1M large",
			} {
				t.Log(change)
				shell(t, source, put+change+"; touch -d 2020-01-01 *", nil)
				f.ok(run(f, source))
				f.list("d").mustEqual(t, listHost(t, source))
				f.wantIdle(func() (ImportResult, error) { return run(f, source) })
			}
		})
	}
}

// rehearseAndRun checks that a dry run changes nothing, and foretells the import after it.
func (f *fixture) rehearseAndRun(run func() (ImportResult, error)) (changes []string) {
	f.Helper()
	f.opts.Changed = func(mark byte, path string) { changes = append(changes, fmt.Sprintf("%c %s", mark, path)) }
	before := f.inodes("/")
	f.opts.DryRun = true
	f.ok(run())
	if !maps.Equal(before, f.inodes("/")) {
		f.Error("a dry run changed inodes")
	}
	foretold := changes
	f.opts.DryRun, changes = false, nil
	f.ok(run())
	f.opts.Changed = nil
	slices.Sort(foretold)
	if slices.Sort(changes); !slices.Equal(changes, foretold) {
		f.Errorf("the dry run said %q, and the import %q", foretold, changes)
	}
	return changes
}

func TestChangesAreListed(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "same=1", "grows=1", "gone/file=1", "dir/file=1"), "d"))
	f.opts.Delete = true
	changes := f.rehearseAndRun(func() (ImportResult, error) {
		return f.tryTar(tarOf(t, "same=1", "grows=22", "dir=now a file", "new/", "new/a=1", "new/b=>new/a"), "d")
	})
	const want = "+ /d/new, + /d/new/a, + /d/new/b, - /d/dir/file, - /d/gone, - /d/gone/file, M /d/dir, M /d/grows"
	if got := strings.Join(changes, ", "); got != want {
		t.Errorf("the changes are %s", got)
	}
}

func TestExcludedFilesOutlastAChangeOfType(t *testing.T) {
	f := newFixture(t)
	f.ok(f.tryTar(tarOf(t, "dir/precious=1"), ""))
	f.opts.Omit = func(name string, _ bool) bool { return filepath.Base(name) == "precious" }
	_, err := f.tryTar(tarOf(t, "dir=now a file", "precious=1", "link=>precious"), "")
	must(t, err)
	f.wantProblems("dir", "link")
	f.wantNames("/", ". dir dir/precious")
}
