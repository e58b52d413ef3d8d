package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// scratch overwrites a stretch of a file of the store.
func (v *volume) scratch(path string, offset int64, size int) {
	v.t.Helper()
	must(v.t, writeAt(path, offset, noise(uint64(offset), size)))
}

func (v *volume) sidecars() []string { return value(filepath.Glob(v.store + "/segments/*.par")) }

func (v *volume) allHaveParity() bool { return len(v.sidecars()) == len(v.segments()) }

func TestAReadHealsABurstAndSaysSo(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 20*miB)
	v.write("file", data)
	v.unmount()
	segment := v.segments()[0]
	intact := value(os.ReadFile(segment))
	v.scratch(segment, miB+123, 250_000)

	metric := v.mountWithMetrics()
	v.expectFile("file", data)
	if firstDifference(value(os.ReadFile(segment)), intact) >= 0 {
		t.Error("the segment was not rewritten")
	}
	if healed, lost := metric("healed_pages_total"), metric("checksum_errors_total"); healed != 62 || lost != 0 {
		t.Errorf("the metrics count %d healed pages and %d errors", healed, lost)
	}
	outcome{stdout: v.log()}.expect(t, 0, `"healed a damaged segment" segment=`+filepath.Base(segment))
	if parity := v.usage("").Volume["parity_bytes"]; parity < 20*miB*3/100 || parity > 20*miB*4/100 || parity != metric("parity_bytes") {
		t.Errorf("stat shows %d bytes of parity", parity)
	}
	v.rdcfs("stat", "mnt").expect(t, 0, "Parity")
}

func TestFsckReportsWhatParityHealsAndRepairHealsIt(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 10*miB)
	v.write("file", data)
	v.sh("rdcfs snapshot create mnt s")
	for _, target := range []string{"mnt", "store"} {
		v.scratch(v.segments()[0], 5*pageSize, 100)
		v.scratch(sidecarOf(v.segments()[1]), 2*pageSize, 100)
		before := list(t, v.store+"/segments", withMtimes)
		v.rdcfs("fsck", target).expect(t, 3, "can heal 4 KiB", ".par is missing or damaged", "fsck --repair")
		before.expectAt(t, v.store+"/segments", withMtimes)
		v.rdcfs("fsck", "--repair", target).expect(t, 0, "repaired: ")
		v.rdcfs("fsck", target).expect(t, 0, "clean")
		if v.isMounted() {
			v.unmount()
		}
	}
	v.mount()
	v.expectFile("file", data)
}

func TestParityComesWithoutAnUnmount(t *testing.T) {
	t.Parallel()
	for when, await := range map[string]func(*volume){
		"before a snapshot returns": func(v *volume) { v.sh("rdcfs snapshot create mnt s") },
		"after a kill": func(v *volume) {
			v.kill()
			v.mount()
			eventually(v.t, "there is parity", v.allHaveParity)
		},
		"when the mount is quiet": func(v *volume) { eventually(v.t, "there is parity", v.allHaveParity) },
	} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			v, data := mounted(t), noise(1, miB)
			must(t, writeSynced(v.path("file"), data))
			await(v)
			exited := v.exited
			v.kill()
			<-exited
			v.scratch(v.segments()[0], miB/2, 100)
			v.mount()
			v.expectFile("file", data)
		})
	}
}

func TestParityCanBeTurnedOffAndOn(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("rdcfs config mnt parity off")
	v.write("file", noise(1, 10*miB))
	v.sh("rdcfs snapshot create mnt s; rdcfs gc mnt")
	v.remount()
	if len(v.sidecars()) > 0 || v.usage("").Volume["parity_bytes"] != 0 {
		t.Errorf("there is parity: %v", v.sidecars())
	}
	if v.sh("rdcfs config --unset mnt parity; rdcfs gc mnt"); !v.allHaveParity() {
		t.Errorf("only %v have parity", v.sidecars())
	}
}

func TestMaxSizeIsAFullDisk(t *testing.T) {
	t.Parallel()
	const limit = 64 * miB
	v := mounted(t)
	v.sh("rdcfs config mnt max-size 64M")
	v.twice(func() {
		var st unix.Statfs_t
		if must(t, unix.Statfs(v.mnt, &st)); int64(st.Blocks)*st.Frsize != limit {
			t.Errorf("df shows %d blocks of %d bytes", st.Blocks, st.Frsize)
		}
	})
	files := v.fill("file", 0)
	if size := v.settledSize(); files*fillSize < limit*3/4 || size > limit || available(v.mnt) > fillSize {
		t.Errorf("%d files fitted in %d bytes, and df shows %d more", files, size, available(v.mnt))
	}
	// Far past the limit, deleting still works.
	v.sh("rdcfs config mnt max-size 1G; rdcfs snapshot create mnt s; rdcfs config mnt max-size 32M")
	v.try("head -c 100000 /dev/urandom | dd of=mnt/more conv=fsync").expect(t, 1, "No space left")
	v.sh("rm mnt/file[1-9]*; rdcfs snapshot delete mnt s")
	if again := v.fill("again", 100); again < 4 {
		t.Errorf("deleting made room for %d files", again)
	}
	v.sh("rdcfs config --unset mnt max-size")
	v.write("more", noise(200, 10*miB))
	v.twice(func() { v.expectFile("file0", noise(0, fillSize)) })
}

func TestFormat1IsUpgradedByWritingAlone(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	const notice = "upgraded the store to format 2"
	for _, writer := range []string{"rdcfs snapshot create store new", "rdcfs mount store mnt; rdcfs umount mnt"} {
		v := newVolume(t)
		v.sh(fmt.Sprintf("tar -xzf %q --no-same-owner", value(filepath.Abs("testdata/format1.tar.gz"))))
		before := list(t, v.store, withoutTimes)
		said := v.sh("exec 2>&1; rdcfs fsck store; rdcfs config store; rdcfs export store > /dev/null; rdcfs mount -o ro store mnt; rdcfs umount mnt")
		v.try("rdcfs gc --password-command 'echo x' store").expect(t, 1, "not encrypted")
		before.expectAt(t, v.store, withoutTimes)
		if first := v.try(writer); first.status != 0 || !strings.Contains(first.stderr, notice) {
			t.Fatalf("%s: %v", writer, first)
		}
		if said += v.sh("rdcfs gc store 2>&1"); strings.Contains(said, notice) || !v.allHaveParity() {
			t.Errorf("%v of %v have parity, after %s", v.sidecars(), v.segments(), said)
		}
		v.scratch(v.segments()[0], 100, 100)
		v.sh("rdcfs export store > /dev/null; rdcfs fsck --repair store")
	}
}
