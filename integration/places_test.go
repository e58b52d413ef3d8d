package integration

import (
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// mountAt runs mount(8) with a directory beside the volume's mountpoint as its last operand, until the test ends.
func (v *volume) mountAt(point, arguments string) {
	v.t.Helper()
	needRoot(v.t)
	v.sh("mkdir -p " + point + "; mount " + arguments + " " + point)
	v.t.Cleanup(func() { _ = unix.Unmount(filepath.Join(v.dir, point), unix.MNT_DETACH) })
}

func (v *volume) expectAll(status int, phrase string, commands ...string) {
	v.t.Helper()
	for _, command := range commands {
		v.t.Log(command)
		v.try("rdcfs "+command).expect(v.t, status, phrase)
	}
}

func TestABindMountOfAPartIsNoVolume(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh(`mkdir mnt/www new; echo old > mnt/f; echo page > mnt/www/page; echo new > new/n
		rdcfs snapshot create mnt mon; echo live > mnt/f`)
	v.mountAt("www", "--bind mnt/www")
	v.mountAt("old", "--bind mnt/.snapshots/mon")
	for _, part := range []string{"www", "old"} {
		v.expectAll(1, "lies inside one: name its mountpoint, "+v.mnt,
			"import --delete "+part+" new .", "export "+part, "cat "+part+" f", "ls "+part, "snapshot delete "+part+" mon",
			"config "+part+" parity off", "clone "+part+" copy", "push "+part+" remote", "gc "+part, "init "+part)
	}
	v.rdcfs("import", "mnt", "new", v.dir+"/www/sub").expect(t, 1, "from the volume's root, as /www/sub")
	v.rdcfs("stat", "www").expect(t, 0, "1 file of 5 B")
	v.rdcfs("stat", "old/f").expect(t, 0, "1 file of 4 B")
	v.sh(`rdcfs codec set -r zstd www; rdcfs codec get mnt/f | grep ^rdc; rdcfs codec get mnt/www/page | grep ^zstd; grep live mnt/f`)
}

func TestNothingIsChangedThroughAReadOnlyPath(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir new; echo new > new/n; echo kept > mnt/f; rdcfs snapshot create mnt mon; ln -s ro link")
	v.mountAt("ro", "--bind -o ro mnt")
	v.mountAt("rostore", "--bind -o ro store")
	for _, path := range []string{"ro", "link", "rostore"} {
		v.expectAll(1, path+" is read-only",
			"import --delete "+path+" new .", "snapshot create "+path, "snapshot delete "+path+" mon", "snapshot hold "+path+" mon",
			"config "+path+" parity off", "codec set -r zstd "+path, "gc "+path, "fsck --repair "+path, "push "+path+" remote", "fetch "+path)
		v.rdcfs("cat", path, "f").expect(t, 0, "kept")
	}
	v.rdcfs("codec", "set", "zstd", "ro/f").expect(t, 1, "read-only")
	// The writable way is as good as ever.
	v.sh("rdcfs import --dry-run --delete ro new .; rdcfs codec set zstd mnt/f; rdcfs import mnt new .; grep kept mnt/f")
}

func TestAnImportLeavesOutEveryMountOfItsVolume(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir -p mnt/dest src; echo a > src/a")
	v.mountAt("src/loop", "--bind mnt/dest")
	v.mountAt("src/journal", "--bind store/journal")
	v.mountAt("alias", "--bind store")
	const own = ": it is the volume's own store or mountpoint"
	v.try("timeout 20 rdcfs import mnt src dest").expect(t, 0, "1 imported", "loop"+own, "journal"+own)
	v.expectAll(1, "in the volume already", "import alias mnt/dest copy", "import mnt src/loop copy")
	v.expectAll(1, "own store", "import mnt alias copy", "import mnt src/journal copy", "export --to alias/out mnt")
	v.expectAll(1, "overlaps", "clone mnt alias/copy", "push mnt alias/remote", "push alias src/loop/remote")
}

func TestAnExportDoesNotFeedOnItself(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("a", noise(1, 2*miB))
	v.try("rdcfs export mnt > mnt/z.tar").expect(t, 0, "z.tar: it is the archive itself")
	if names := v.sh("tar -tf mnt/z.tar; rm mnt/z.tar"); names != "./\n./a\n" {
		t.Errorf("the archive has %q", names)
	}
	v.try("rdcfs cat mnt a >> mnt/a").expect(t, 1, "is the output too")
	v.sh("mkdir mnt/store mnt/mnt; echo ruin > mnt/store/format; echo ruin > mnt/mnt/a")
	v.rdcfs("export", "--to", ".", "mnt").expect(t, 1, "store: it is the volume's own", "mnt: it is the volume's own")
	v.sh("cmp a mnt/a")
	v.expectFile("a", noise(1, 2*miB))
}

func TestABadOperandCostsOnlyItself(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("echo a > mnt/a; ln -s nowhere mnt/b; mkfifo mnt/c; echo d > mnt/d; rdcfs snapshot create mnt mon")
	v.try("rdcfs codec set zstd mnt/.snapshots/mon/a mnt/*").expect(t, 1,
		"rdcfs: mnt/b: no such file", "rdcfs: mnt/c: only regular files", "mon/a: read-only", "2 files")
	v.rdcfs("codec", "get", "mnt/a", "mnt/d").expect(t, 0, "zstd     mnt/a", "zstd     mnt/d")
	v.try("rdcfs stat mnt/*").expect(t, 1, "mnt/b: no such file", "2 files of 4 B")
}

func TestFilesOfAMountedSnapshotHaveFigures(t *testing.T) {
	t.Parallel()
	v := mounted(t).withOwnHome()
	v.sh(`echo old > mnt/f; rdcfs codec set lzw mnt/f; rdcfs snapshot create mnt mon
		echo much longer > mnt/f; rdcfs codec set zstd mnt/f; rdcfs push mnt remote`)
	t.Cleanup(func() { _ = unix.Unmount(v.dir+"/snap", unix.MNT_DETACH) })
	for _, source := range []string{"remote", "store"} {
		v.unlocked("mount", "--snapshot", "mon", source, "snap").expect(t, 0)
		v.rdcfs("stat", "snap/f").expect(t, 0, "1 file of 4 B", "lzw")
		v.rdcfs("stat", "snap").expect(t, 0, "1 file of 4 B")
		v.rdcfs("codec", "get", "snap/f").expect(t, 0, "lzw ")
		v.rdcfs("codec", "set", "rle", "snap/f").expect(t, 1, "read-only")
		if source == "store" {
			v.sh("rdcfs snapshot delete mnt mon; rdcfs snapshot create mnt mon")
			v.rdcfs("stat", "snap/f").expect(t, 1, "stale")
		}
		v.rdcfs("umount", "snap").expect(t, 0)
	}
}

func TestUnmountingAStoreSparesWhatCoversIt(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	needRoot(t)
	v.sh("mount -t tmpfs cover mnt; echo kept > mnt/f")
	covered := v.rdcfs("umount", "store")
	v.sh("grep kept mnt/f; umount mnt")
	covered.expect(t, 1, "cover is mounted over it")
}

func TestAVolumeIsNotPushedIntoItself(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.unlocked("init", "store").expect(t, 0)
	v.unlocked("config", "store", "remote", v.mnt+"/r").expect(t, 0)
	v.unlocked("config", "store", "push-every", "100ms").expect(t, 0)
	v.mount()
	v.write("f", text(1, kiB))
	eventually(t, "the daemon's own push is refused", func() bool { return strings.Contains(v.log(), "overlaps the volume") })
	v.rdcfs("push", "mnt").expect(t, 1, "overlaps the volume")
	v.sh("test ! -e mnt/r; grep 'the remote lies inside the mountpoint' log; rdcfs config --unset mnt remote")
	v.unmount()
	v.sh("rmdir mnt") // nothing went beneath the mount either
}

func TestAPathIntoAnotherMountNamespaceMeansWhatIsThere(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	// There, the mountpoint's path leads to a directory with other files.
	v.try(`mkdir new; echo kept > mnt/f; mkfifo ready
		unshare -m sh -ec 'mount -t tmpfs none mnt; touch mnt/other; echo > ready; exec sleep 60' > /dev/null 2>&1 &
		trap "kill $!" EXIT; cat ready
		rdcfs import --delete /proc/$!/root$PWD/mnt new .`).expect(t, 1, "not an rdcfs store")
	v.sh("grep kept mnt/f; cd mnt; rdcfs cat /proc/self/cwd f")
}
