package integration

import (
	"fmt"
	"os"
	"testing"
)

const extract = "tar -xp --xattrs --xattrs-include='*' --acls --numeric-owner --warning=no-timestamp --warning=no-unknown-keyword"

func TestImportAndExportAreFaithfulMountedOrNot(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := newVolume(t)
	v.sh(oddTree)
	want := list(t, v.dir+"/odd", withMtimes)
	roundTrip := func(volume, dest string) {
		v.sh("rdcfs import " + volume + " odd " + dest + "/dir")
		v.sh("tar -czS --format=pax --xattrs --xattrs-include='*' --acls -C odd . | rdcfs import " + volume + " - " + dest + "/tar")
		v.rdcfs("import", volume, "odd", dest+"/dir").expect(t, 0, "0 imported")
		v.sh("rm -rf out; mkdir out; rdcfs export " + volume + " " + dest + " | " + extract + " -C out")
		want.expectAt(t, v.dir+"/out/dir", withMtimes)
		want.expectAt(t, v.dir+"/out/tar", withMtimes)
		// The second time, it replaces what the first made.
		v.sh("rdcfs export --to unpacked " + volume + " " + dest)
		want.expectAt(t, v.dir+"/unpacked/dir", withMtimes)
	}
	roundTrip("store", "/offline")
	v.mount()
	roundTrip("mnt", "online")
	v.twice(func() {
		for _, dir := range []string{"offline/dir", "offline/tar", "online/dir", "online/tar"} {
			want.expectAt(t, v.path(dir), withMtimes)
		}
	})
}

func TestImportLeavesTheKernelNothingStale(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh(`mkdir -p src/dir src/becomes-file; cd src; seq 9 > grows; seq 9999 > shrinks; echo > goes; echo > mode; echo > dir/goes; cd ..
		rdcfs import mnt src /`)
	list(t, v.dir+"/src", withMtimes).expectAt(t, v.mnt, withMtimes)
	v.sh(`test ! -e mnt/comes; cd src; seq 9999 > grows; seq 9 > shrinks; rm -r goes dir becomes-file; chmod 600 mode
		echo > comes; echo > becomes-file; ln mode linked; cd ..; rdcfs import --delete mnt src /; test ! -e mnt/dir/goes`)
	v.twice(func() { list(t, v.dir+"/src", withMtimes).expectAt(t, v.mnt, withMtimes) })
	v.sh("rdcfs import mnt . self; test -e mnt/self/src/grows -a ! -e mnt/self/store/format -a ! -e mnt/self/mnt/grows")
}

func TestImportWithoutRootKeepsWhatItCannotRead(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	must(t, os.Chown(v.dir, nobody, nobody))
	v.sh("mkdir -p src/dir; echo old > src/file; echo inner > src/dir/file; echo a > src/other")
	v.asNobody("rdcfs import store src /").expect(t, 0)
	v.sh("echo newer > src/file; echo changed > src/other; chmod 0 src/file src/dir")
	v.asNobody("rdcfs import --delete store src /").expect(t, 1, "file: ", "dir: ", "permission denied")
	v.asNobody("rdcfs import --delete store missing /").expect(t, 1, "no such file")
	v.asNobody("tar -c -C src other | head -c 1024 | rdcfs import --delete store - /").expect(t, 1)
	v.asNobody("rdcfs export store | tar -xO").expect(t, 0, "inner\nold\nchanged\n")
}

func TestInterruptedImportCanBeRunAgain(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir src; seq 10 > src/a; seq 100000 > src/b; tar -cf src.tar -C src a b; mkfifo stalled")
	v.try(`set -m; rdcfs import mnt - / < stalled & exec 3> stalled; head -c 50000 src.tar >&3
		until test -e mnt/a; do sleep 0.01; done; kill -INT $!; wait $!`).expect(t, 130, "interrupted")
	v.try("test ! -e mnt/b; rdcfs import mnt - / < src.tar; diff -r src mnt").expect(t, 0, "1 imported", "1 unchanged")
}

func TestImportRefusesSlipsAroundAMountpoint(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir data; echo 1 > data/a")
	v.try(`rdcfs import mnt data "$PWD/mnt/y"`).expect(t, 1, "name it from the volume's root, as /y")
	v.try(`rdcfs import --delete store data "$PWD/mnt/"`).expect(t, 1, "as /\n")
	v.sh(`test -z "$(ls mnt)"`)
	v.rdcfs("import", "mnt", "data", "mnt/y").expect(t, 0, "perhaps you mean /y")
	v.unmount()
	v.rdcfs("import", "mnt", "data", "home").expect(t, 1, "mnt is a mountpoint with nothing mounted on it", v.store)
	v.rdcfs("import", "mnt/sub", "data", "home").expect(t, 1, "nothing mounted on it")
	v.try("rmdir mnt; rdcfs import mnt data home").expect(t, 0, "made a new store in mnt")
}

func TestImportMakesNoStoreWhereADiskIsMissing(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	v.try(`mkdir data usb; echo "LABEL=usb $PWD/usb ext4 noauto 0 0" > fstab
		unshare -m sh -ec 'mount --bind fstab /etc/fstab; rdcfs import usb/store data /'`).expect(t, 1, "in /etc/fstab with nothing mounted")
	v.sh("rmdir usb")
}

func TestImportOptionsReachTheDaemon(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir data; echo old > data/a; touch -d 2020-01-01 data/a; rdcfs import --codec zstd mnt data d; tar -cf mnt/d.tar -C data a")
	v.rdcfs("codec", "get", "mnt/d/a", "store").expect(t, 0, "zstd     mnt/d/a\nrdc      store\n")
	v.try("echo new > data/a; touch -d 2020-01-01 data/a; rdcfs import --checksum mnt data d; cat mnt/d/a").expect(t, 0, "1 imported", "new")
	v.try("rdcfs import mnt mnt/d.tar t; rdcfs import mnt data/a f; cat mnt/t/a mnt/f/a").expect(t, 0, "old\nnew\n")
	v.rdcfs("import", "mnt", "mnt/f/a", "g").expect(t, 1, "in the volume already")
}

func TestCtrlCStopsAScript(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.sh("mkfifo in")
	for _, command := range []string{"import store in d", "compress in out"} {
		// The FIFO opens only once rdcfs has it open too, and is ready for the signal.
		v.try(`set -m; bash -c 'rdcfs `+command+`; touch went-on' & exec 3> in; kill -INT -$!; wait $!`).expect(t, 130, "interrupted")
		v.sh("test ! -e went-on -a ! -e out -a ! -e store/format; ! ls .rdcfs-*")
	}
}

func TestImportStaysOnOneFileSystem(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	v.sh("mkdir -p src/known; echo > src/known/earlier; rdcfs import mnt src d; mkdir src/new")
	const script = `unshare -m sh -ec 'for d in known new; do mount -t tmpfs none src/$d; echo > src/$d/other; done; rdcfs import -x --delete %s store src d'`
	v.try(fmt.Sprintf(script, "--dry-run")+"; test ! -e mnt/d/new").expect(t, 0, "+ /d/new\n1 imported")
	v.try(fmt.Sprintf(script, "--verbose")+"; cd mnt/d; find . | sort | xargs").expect(t, 0, "+ /d/new\n", ". ./known ./known/earlier ./new\n")
}

func TestLookingInsideAMountedVolume(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir mnt/d; echo then > mnt/d/a; rdcfs snapshot create mnt s")
	v.try("exec 3> mnt/d/a; echo still open >&3; rdcfs ls -R mnt; rdcfs cat store d/a; rdcfs cat --snapshot s mnt d/a").
		expect(t, 0, "d\nd/a\nstill open\nthen\n")
	v.rdcfs("export", "--to", "mnt/d/copy", "mnt").expect(t, 1, "lies in the tree that is exported")
	v.try("rdcfs export --snapshot s --to mnt mnt; cat mnt/d/a").expect(t, 0, "then\n")
}

func TestExportToADirectoryAsEitherUser(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	must(t, os.Chown(v.dir, nobody, nobody))
	v.sh("mkdir -p src/d private; seq 999999 > src/d/a; ln src/d/a src/b; chmod 4555 src/d/a src/d; chmod 700 private")
	v.asNobody("rdcfs import store src /; for run in 1 2; do rdcfs export --to out store; done; diff -r src out; stat -c %a,%h out/b").
		expect(t, 0, "\n555,2\n")
	v.try("rdcfs export --to private/out store; diff -r src private/out; stat -c %a,%U private/out/b").expect(t, 0, "4555,root")
}
