package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestSecondCopyCostsLittle(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), text(1, 32*miB+100)
	// On a busy machine the kernel's cache hands a few blocks over in parts, which are stored as pieces.
	must(t, os.WriteFile(v.dir+"/data", data, 0o644))
	v.sh("dd if=data of=mnt/first bs=1M oflag=direct status=none")
	size := v.settledSize()
	for _, script := range []string{"dd if=mnt/first of=mnt/written bs=1M oflag=direct status=none", "cp mnt/first mnt/cloned"} {
		v.sh(script)
		grown := v.settledSize() - size
		t.Logf("%s costs %.2f%% of the file", script, 100*float64(grown)/float64(len(data)))
		if size += grown; grown > int64(len(data))/50 {
			t.Errorf("%s costs %d bytes", script, grown)
		}
	}
	if u := v.usage(""); u.Volume["sharing_saved_bytes"] != 2*int64(len(data)) || u.Volume["compression_saved_bytes"] != int64(len(data))-u.Stored {
		t.Errorf("%+v", u)
	}
	v.sh("rm mnt/first; rdcfs gc mnt")
	v.twice(func() {
		for _, name := range []string{"written", "cloned"} {
			v.expectFile(name, data)
		}
	})
}

// Older releases of cp take a compressed file for a sparse one, and read it
// themselves, so this file does not shrink.
func TestCopyingSharesBlocksWithoutReadingThem(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 20*miB+100)
	v.write("first", data)
	v.remount()
	v.sh("mv store/segments aside; cp mnt/first mnt/copy; mv aside store/segments")
	v.twice(func() { v.expectFile("copy", data) })
}

func TestSnapshotIsAReadOnlyTreeOfItsOwn(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := mounted(t)
	v.sh(oddTree + "cp -a odd mnt/; ls mnt/.snapshots; ! ls mnt/.snapshots/s")
	want := list(t, v.mnt, withMtimes)
	v.sh("rdcfs snapshot create mnt s; echo more >> mnt/odd/numbers; chmod 600 mnt/odd/tiny; rm -r mnt/odd/dir")
	v.rdcfs("snapshot", "create", "mnt", "s").expect(t, 1, "already")
	v.rdcfs("snapshot", "create", "mnt", "a/b").expect(t, 1, "without a slash")
	v.twice(func() {
		want.expectAt(t, v.path(".snapshots/s"), withMtimes)
		if v.stat(".snapshots/s/odd/tiny").Ino == v.stat("odd/tiny").Ino || v.sh("ls -A mnt mnt/.snapshots") != "mnt:\nodd\n\nmnt/.snapshots:\ns\n" {
			t.Error("the snapshot shares inode numbers, or is not listed where it should be")
		}
		file := v.path(".snapshots/s/odd/tiny")
		for what, err := range map[string]error{
			"write": writeAt(file, 0, nil), "chmod": os.Chmod(file, 0o600), "remove": os.Remove(file),
			"rename": os.Rename(file, v.path("out")), "create": os.Mkdir(v.path(".snapshots/new"), 0o755),
		} {
			expectErrno(t, what, err, syscall.EROFS)
		}
		expectErrno(t, "link", os.Link(file, v.path("out")), syscall.EXDEV)
	})
	v.sh("rdcfs snapshot delete mnt s; test ! -e mnt/.snapshots/s; test -z \"$(ls mnt/.snapshots)\"")
}

func TestSnapshotHasWhatTheKernelWasCaching(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), text(1, 3*miB)
	file := value(os.Create(v.path("open")))
	value(file.Write(data))
	unmap := value(writeMapped(file, miB, []byte("mapped")))
	copy(data[miB:], "mapped")
	mtime := v.stat("open").Mtim
	v.sh("rdcfs snapshot create mnt s")
	value(file.WriteAt([]byte("later"), 0))
	v.expectFile(".snapshots/s/open", data)
	if got := v.stat(".snapshots/s/open").Mtim; got != mtime {
		t.Errorf("the snapshot has the mtime %v, not %v", got, mtime)
	}
	must(t, unmap())
	must(t, file.Close())
}

func TestSnapshotCostsWhatChangesAndGivesItBack(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", noise(1, 16*miB))
	v.sh("cd mnt; touch $(seq 1000)")
	start := v.settledSize()
	v.sh("rdcfs snapshot create mnt s")
	if cost := max(v.storeSize(), v.settledSize()) - start; cost > 64*kiB {
		t.Errorf("a snapshot costs %d bytes", cost)
	}
	must(t, writeAt(v.path("file"), 0, noise(2, 4*miB)))
	v.sh("rdcfs gc mnt")
	if held := v.usage("").Volume["snapshot_bytes"]; held < 4*miB || held > 4*miB+16*kiB {
		t.Errorf("the snapshot holds %d bytes", held)
	}
	v.sh("rdcfs snapshot delete mnt s; rdcfs gc mnt")
	if size := v.storeSize(); size > start+256*kiB {
		t.Errorf("the store took %d bytes, and takes %d", start, size)
	}
}

func TestRestoreSavesThePresentFirst(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := mounted(t)
	v.sh(oddTree + "cp -a odd mnt/; rdcfs snapshot create mnt then")
	then := list(t, v.mnt, withIdentity)
	v.sh("rm -r mnt/odd/dir; seq 5 > mnt/odd/numbers; echo new > mnt/new")
	now := list(t, v.mnt, withMtimes)
	v.unmount()
	said := strings.Fields(v.rdcfs("snapshot", "restore", "store", "then").expect(t, 0, "before-restore-"))
	v.sh("rdcfs snapshot delete store then; rdcfs gc store")
	v.mount()
	then.expectAt(t, v.mnt, withIdentity)
	now.expectAt(t, v.path(".snapshots/"+said[len(said)-1]), withMtimes)
}

func TestHeldSnapshotOutlastsACrashAndEveryWayOfDeleting(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("echo kept > mnt/file; rdcfs snapshot create mnt s; rdcfs snapshot hold mnt s; rm mnt/file")
	v.kill()
	v.mount()
	v.sh(`test -d "mnt/.snapshots/$(rdcfs snapshot create mnt)"; rdcfs snapshot prune --keep-last 1 mnt`)
	v.rdcfs("snapshot", "delete", "mnt", "s").expect(t, 1, "is held")
	expectErrno(t, "rmdir", syscall.Rmdir(v.path(".snapshots/s")), syscall.EROFS)
	v.sh("rdcfs gc mnt")
	v.expectFile(".snapshots/s/file", []byte("kept\n"))
	v.sh(`rdcfs snapshot release mnt s; rdcfs snapshot delete mnt $(ls mnt/.snapshots); test -z "$(ls mnt/.snapshots)"`)
}

func TestDiffSeesWhatTheKernelWasCaching(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir mnt/a mnt/b; seq 9 > mnt/a/file; ln mnt/a/file mnt/b/link; seq 9 > mnt/read; rdcfs snapshot create mnt s; cat mnt/read")
	file := value(os.OpenFile(v.path("a/file"), os.O_RDWR, 0))
	unmap := value(writeMapped(file, 0, []byte("mapped")))
	if got := v.sh("rdcfs snapshot diff mnt s"); got != "M /a/file\nM /b/link\n" {
		t.Errorf("got %q", got)
	}
	must(t, unmap())
	must(t, file.Close())
}
