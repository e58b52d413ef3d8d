package integration

import (
	"os"
	"testing"
)

const extract = "tar -xp --xattrs --xattrs-include='*' --acls --numeric-owner --warning=no-timestamp"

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
		until test -e mnt/a; do sleep 0.01; done; kill -INT $!; wait $!`).expect(t, 1, "interrupted")
	v.try("test ! -e mnt/b; rdcfs import mnt - / < src.tar; diff -r src mnt").expect(t, 0, "1 imported", "1 unchanged")
}
