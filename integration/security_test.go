package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	rdcfs "github.com/rdcfs/rdcfs/fs"
	"github.com/rdcfs/rdcfs/fs/admin"
)

// nobodysVolume returns a volume whose store the user nobody has made.
func nobodysVolume(t *testing.T) *volume {
	needRoot(t)
	v := newVolume(t)
	v.sh("mkdir store src; chown nobody: store; seq 50000 > src/file")
	v.asNobody("rdcfs import store src own").expect(t, 0)
	return v
}

func (v *volume) expectStoreIsNobodys() {
	v.t.Helper()
	if others := v.sh("find store ! -user nobody -o -group root"); others != "" {
		v.t.Errorf("these are not the owner's:\n%s", others)
	}
}

func TestRootLeavesAStoreItsOwners(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	v.sh("rdcfs snapshot create store s; rdcfs import store src more; rdcfs gc store; rdcfs fsck --repair store")
	v.expectStoreIsNobodys()
	v.mount()
	v.write("large", noise(1, 20*miB))
	v.asNobody("rdcfs snapshot create mnt mine; rdcfs gc store; rdcfs import store src again; rdcfs sync store").expect(t, 0)
	execute(v.dir, &syscall.Credential{Uid: 12345, Gid: 12345}, program, "snapshot", "list", "mnt").expect(t, 1, "ermission denied")
	v.expectStoreIsNobodys()
	v.kill()
	v.mount()
	must(t, v.daemon.Process.Signal(syscall.SIGTERM))
	v.awaitCleanExit()
	v.expectStoreIsNobodys()
	v.asNobody("rdcfs snapshot list store; rdcfs fsck store; rdcfs export store again | tar -xO | cmp - src/file").expect(t, 0, "mine", "clean")
}

func TestRootReachesAStoreThatItsOwnerCannot(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	must(t, os.Chmod(v.dir, 0o700))
	v.mount()
	v.sh("cmp src/file mnt/own/file; rdcfs snapshot create mnt s")
	v.expectStoreIsNobodys()
	v.unmount()
	v.try("chmod 0 store/journal; rdcfs snapshot list store").expect(t, 1, v.store+"/journal")
	v.sh("chmod 700 store/journal")
}

func TestImportReadsWithTheRightsOfWhoeverAsks(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	v.sh("(umask 077; echo secret > src/roots); rdcfs import store src unmounted")
	v.mount()
	v.sh("rdcfs import mnt src mounted; cmp src/roots mnt/unmounted/roots; cmp src/roots mnt/mounted/roots")
	v.asNobody("rdcfs import store src owners").expect(t, 1, "roots", "ermission denied")
	v.sh("test -f mnt/owners/file -a ! -e mnt/owners/roots")
}

func TestRootWritesThroughNoLinkOfAStoresOwner(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	v.sh("mv store original; mkdir roots")
	for _, name := range []string{"reserve", "journal/head", "index/SEAL.tmp", "index/MANIFEST", "format.copy", "lock", "log", "control", "segments"} {
		for _, link := range []string{"ln -sT $PWD/roots/file", "ln -T roots/file", "ln -sT $PWD/roots/new", "ln -sT $PWD/roots"} {
			v.sh(fmt.Sprintf("rm -rf store; cp -a original store; echo precious > roots/file; rm -rf store/%[1]s; %[2]s store/%[1]s", name, link))
			v.try("rdcfs snapshot create store s; rdcfs import store src more")
			if name == "log" {
				v.try("rdcfs mount store mnt; setfattr -n user.rdcfs.codec -v none-such mnt || true; rdcfs umount mnt").expect(t, 0)
				v.try("rdcfs mount --log store/log store mnt").expect(t, 1, "the log")
			}
			if left := v.sh("ls roots; head -c 100 roots/file"); left != "file\nprecious\n" {
				t.Fatalf("after %s store/%s, root has %q", link, name, left)
			}
		}
	}
	v.sh("rm -r store; mv original store")

	roots := mounted(t)
	roots.sh("rdcfs snapshot create mnt s")
	v.asNobody(fmt.Sprintf("ln -s %q store/control", roots.store+"/control")).expect(t, 0)
	v.rdcfs("snapshot", "delete", "store", "s").expect(t, 1, "no snapshot")
	roots.sh("test -d mnt/.snapshots/s")
}

func TestRootsOldFilesInAStoreAreExplained(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	v.sh("chown -R root store/journal")
	remedy := "chown -hR 65534 " + v.store
	v.rdcfs("snapshot", "create", "store", "s").expect(t, 1, remedy)
	v.sh(remedy + "; rdcfs snapshot create store s")
}

func TestGoProgramOfRootsOnlyReadsAnotherUsersStore(t *testing.T) {
	t.Parallel()
	v := nobodysVolume(t)
	_, openErr := rdcfs.Open(v.store, rdcfs.Options{})
	_, snapshotErr := admin.CreateSnapshot(t.Context(), v.store, "s")
	if !errors.Is(openErr, fs.ErrPermission) || !errors.Is(snapshotErr, fs.ErrPermission) {
		t.Errorf("Open gave %v, and CreateSnapshot %v", openErr, snapshotErr)
	}
	reader, err := rdcfs.Open(v.store, rdcfs.Options{ReadOnly: true})
	must(t, err)
	_, err = reader.ReadFile("own/file")
	must(t, errors.Join(err, reader.Close()))
	v.expectStoreIsNobodys()
}

func TestNothingInASnapshotRaisesPrivilege(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t, "-o", "allow_other")
	if strings.Contains(v.sh("findmnt -no OPTIONS mnt"), "nosuid") {
		lacking(t, "a temporary directory without nosuid")
	}
	v.sh(`cd mnt; for f in plain setuid setgid capable own; do cp /usr/bin/id $f; done
		chown nobody own; chmod 4755 setuid own; chmod 2755 setgid; mknod -m 666 device c 1 5`)
	capability := append([]byte{1, 0, 0, 2, 1 << unix.CAP_DAC_OVERRIDE}, make([]byte, 15)...)
	must(t, unix.Setxattr(v.path("capable"), "security.capability", capability, 0))
	v.asNobody("mnt/setuid; mnt/capable; head -c 1 mnt/device").expect(t, 0, "euid=0")
	v.sh("rdcfs snapshot create mnt s; rm mnt/*")
	const show = "cd mnt/.snapshots/s; ls -l > /dev/null; stat -c '%a %F' setuid setgid device; "
	const modes = "4755 regular file\n2755 regular file\n666 character special file\n"
	// Each user comes after the other, whose lookups the kernel may have kept.
	for range 2 {
		v.try(show+"./setuid; stat -c %t:%T device; head -c 1 device").expect(t, 0, modes, "1:5")
		v.asNobody(show+"./plain; ./own; cmp setuid plain").expect(t, 0, modes)
		for _, name := range []string{"setuid", "setgid", "capable"} {
			v.asNobody("mnt/.snapshots/s/"+name).expect(t, 126, "Permission denied")
		}
		v.asNobody("head -c 1 mnt/.snapshots/s/device").expect(t, 1, "No such device")
	}
}

func TestSnapshotsCanBeClosedToOthers(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t, "-o", "allow_other")
	v.sh("echo old > mnt/file; rdcfs snapshot create mnt s")
	v.asNobody("cat mnt/.snapshots/s/file").expect(t, 0)
	v.asNobody("chmod 777 mnt/.snapshots").expect(t, 1, "not permitted")
	v.sh("chmod 700 mnt/.snapshots; chown 5:6 mnt/.snapshots")
	check := func() {
		v.try("stat -c '%a %u:%g' mnt/.snapshots").expect(t, 0, "700 5:6")
		v.asNobody("cat mnt/.snapshots/s/file").expect(t, 1, "Permission denied")
		v.try("mkdir mnt/.snapshots/new").expect(t, 1, "Read-only")
	}
	check()
	v.unmount()
	v.sh("rdcfs snapshot restore store s; rdcfs gc store; rm -r store/index")
	v.mount("-o", "allow_other")
	check()
}

func TestMountGrantsNoMoreThanItsStore(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needFUSE(t)
	needTools(t, "findmnt")
	v := newVolume(t)
	t.Cleanup(func() { _ = unix.Unmount(v.dir+"/disk", unix.MNT_DETACH) })
	v.sh("mkdir disk; mount -t tmpfs -o mode=755 none disk")
	for _, c := range []struct{ change, want string }{
		{"true", ""},
		{"chmod 777 disk/store", "nosuid\nnodev\n"},
		{"chmod 755 disk/store; chmod 777 disk/store/journal", "nosuid\nnodev\n"},
		{"chmod 700 disk/store; mount -o remount,nodev disk", "nodev\n"},
		{"mount -o remount,nosuid,nodev disk", "nosuid\nnodev\n"},
	} {
		got := v.sh(c.change + "; rdcfs mount -o suid,dev disk/store mnt; findmnt -no OPTIONS mnt | grep -Eo 'nosuid|nodev' || true; rdcfs umount mnt")
		if got != c.want {
			t.Errorf("after %s, the mount has %q", c.change, got)
		}
	}
}

func TestUsersCannotFloodTheLog(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	for range 2000 {
		expectErrno(t, "a bad codec", unix.Setxattr(v.mnt, "user.rdcfs.codec", noise(1, 60*kiB), 0), syscall.EINVAL)
	}
	if size := len(v.log()); size > 64*kiB {
		t.Errorf("the log has %d bytes", size)
	}
}
