package integration

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestRefusalsSayWhatToDo(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir photos; touch photos/cat.jpg file; rdcfs import newer photos /; sed -i 's/format [0-9]*/format 99/; s/^checksum .*/checksum 0/' newer/format")
	for _, c := range []struct{ args, advice string }{
		{"mount store elsewhere", "is in use: it is mounted on " + v.mnt},
		{"mount other mnt", "is busy"},
		{"mount outer/store outer", "inside its own mountpoint"},
		{"mount other other/mnt", "inside the store"},
		{"mount newer elsewhere", "upgrade rdcfs"},
		{"mount photos elsewhere", "rdcfs import"},
		{"mount other file", "not a directory"},
		{"mount elsewhere newer", "name the store first"},
		{"umount photos", "not a mounted rdcfs volume"},
		{"sync photos", "not in a mounted rdcfs volume"},
		{"gc mnt/sub", "name its mountpoint"},
		{"snapshot restore mnt any", "rdcfs umount"},
		{"import mnt mnt copy", "cp -a"},
	} {
		result := v.rdcfs(strings.Fields(c.args)...)
		if result.expect(t, 1, c.advice); strings.Count(result.stderr, "\n") != 1 {
			t.Errorf("%s: not one line: %s", c.args, result.stderr)
		}
	}
	if left := v.sh("ls . photos"); left != ".:\nfile\nlog\nmnt\nnewer\nphotos\nstore\n\nphotos:\ncat.jpg\n" {
		t.Errorf("the refusals left behind:\n%s", left)
	}
	v.try("exec 3>mnt/open; rdcfs umount mnt").expect(t, 1, "is busy")
}

func TestMissingFUSEDevice(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "unshare")
	v := newVolume(t)
	v.try("unshare -m sh -c 'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && rdcfs mount store mnt'").expect(t, 1, "modprobe fuse")
}

func TestSignalsUnmountCleanly(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	for i, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		v.mount()
		v.write("closed", text(uint64(i), 50000))
		open := value(os.Create(v.path("open")))
		value(open.WriteString("before"))
		must(t, v.daemon.Process.Signal(signal))
		eventually(t, "the mount is gone", func() bool { return !v.isMounted() })
		value(open.WriteString(" and after"))
		must(t, open.Close())
		v.awaitCleanExit()

		v.mount()
		v.expectFile("closed", text(uint64(i), 50000))
		v.expectFile("open", []byte("before and after"))
		v.unmount()
	}
}

func TestMountStraightAfterPlainUmount(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newVolume(t)
	v.sh(`umount() { command umount -i "$1" 2>/dev/null || fusermount3 -u "$1"; }
		for i in 1 2 3 4 5; do rdcfs mount store mnt; seq $i 300000 > mnt/$i; umount mnt; done
		rdcfs fsck store
		rdcfs mount store mnt
		for i in 1 2 3 4 5; do seq $i 300000 | cmp - mnt/$i; done`)
}

func TestDaemonKeepsNothingOfItsCaller(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newVolume(t)
	v.sh("mkdir cwd; (cd cwd; flock ../lock rdcfs mount ../store ../mnt) | cat; flock -n lock true; test -z \"$(find /proc/*/cwd -lname $PWD/cwd 2>/dev/null)\"")
}

func TestStoreThatIsMovedWhileMountedHarmsNoOther(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("echo before > mnt/file; mv store moved; mkdir src; echo other > src/file; rdcfs import store src /")
	v.write("large", noise(1, 20*miB))
	v.rdcfs("snapshot", "create", "mnt", "s").expect(t, 1, "has been moved")
	v.rdcfs("snapshot", "create", "moved", "s").expect(t, 0)
	v.rdcfs("umount", "mnt").expect(t, 1, "is unmounted")
	v.try("rdcfs fsck moved; rdcfs export store | tar -xO").expect(t, 0, "clean", "other\n")
	v.awaitCleanExit()
	v.sh("rdcfs fsck store; rm -r store; mv moved store")
	v.mount()
	v.expectFile(".snapshots/s/large", noise(1, 20*miB))
}

func TestOddPaths(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	needTools(t, "findmnt")
	v := newVolume(t)
	deep := filepath.Join(strings.Repeat("long/", 60), `Grüße, 世界 a\b`)
	v.store, v.mnt = filepath.Join(v.dir, deep, "my, store"), filepath.Join(v.dir, deep, "my, mount")
	v.rdcfs("mount", "./"+deep+"/my, store/", deep+"/../../long/"+filepath.Base(deep)+"/my, mount//").expect(t, 0)
	v.write("file", []byte("data"))
	must(t, os.Symlink(v.mnt, filepath.Join(v.dir, "link")))
	for _, name := range []string{"link/", deep + "/my, store"} {
		v.rdcfs("snapshot", "create", name, fmt.Sprint(len(name))).expect(t, 0)
		v.rdcfs("stat", name).expect(t, 0, "1 file of 4 B")
	}
	execute("", nil, "findmnt", "-n", "-o", "SOURCE,FSTYPE", v.mnt).expect(t, 0, "my, store fuse.rdcfs")
	v.rdcfs("umount", "link").expect(t, 0)
}

func TestNamesWithControlCharactersAreQuoted(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("red\x1b[31m\n", nil)
	v.rdcfs("codec", "get", "mnt/red\x1b[31m\n", "mnt/gone\x07").expect(t, 1, `"mnt/red\x1b[31m\n"`, `mnt/gone\a: no such file`)
}

func TestReadOnlyMountChangesNothing(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("file", []byte("data"))
	v.unmount()
	before := list(t, v.store, withMtimes)
	v.mount("-o", "ro")
	v.expectFile("file", []byte("data"))
	expectErrno(t, "a write", os.WriteFile(v.path("file"), nil, 0o644), syscall.EROFS)
	for _, args := range []string{"snapshot create mnt s", "gc mnt", "codec set lzw mnt/file", "fsck --repair mnt", "import mnt /etc/skel x"} {
		v.rdcfs(strings.Fields(args)...).expect(t, 1, "read-only")
	}
	v.rdcfs("fsck", "mnt").expect(t, 0)
	v.unmount()
	before[""] = list(t, v.store, withMtimes)[""] // the control socket came and went
	before.expectAt(t, v.store, withMtimes)
}

func TestOtherUsers(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "setfacl")
	v := mounted(t)
	v.asNobody("ls mnt").expect(t, 2, "Permission denied")
	v.remount("-o", "allow_other")
	v.sh(`cd mnt; echo public > public; (umask 077; echo secret > secret; echo granted > granted); setfacl -m u:nobody:r granted
		mkdir -m 1777 sticky; touch sticky/roots; mkdir -m 2777 shared; chgrp 5 shared; chmod g+s shared
		for f in written cut allocated; do cp /bin/true $f; chmod 6777 $f; done; rdcfs snapshot create . s`)
	v.asNobody("cd mnt; cat public granted; rdcfs codec get public; touch sticky/own; mkdir shared/sub").expect(t, 0, "public\ngranted\nrdc")
	for _, script := range []string{
		"cat mnt/secret", "cat mnt/.snapshots/s/secret", "echo >> mnt/public", "touch mnt/new",
		"ls store", "rdcfs snapshot create mnt mine", "rdcfs export mnt", "rdcfs stat mnt", "rdcfs umount mnt",
	} {
		if result := v.asNobody(script); result.status == 0 || !strings.Contains(result.stderr, "ermission denied") {
			t.Errorf("%s: %v", script, result)
		}
	}
	v.asNobody("rm -f mnt/sticky/roots").expect(t, 1, "not permitted")
	v.asNobody("cd mnt; echo >> written; truncate -s 1 cut; fallocate -l 1M allocated").expect(t, 0)
	v.sh("rdcfs gc mnt")
	if open := v.sh("find store -perm /077"); open != "" {
		t.Errorf("open to others:\n%s", open)
	}
	v.twice(func() {
		if got := v.sh("cd mnt; stat -c '%a %u:%g' written cut allocated shared/sub"); got != "777 0:0\n777 0:0\n777 0:0\n2755 65534:5\n" {
			t.Error(got)
		}
	})
}

func TestProgramLinkedAsMountHelper(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	needTools(t, "findmnt")
	v := newVolume(t)
	v.sh("ln -s $(command -v rdcfs) mount.rdcfs; ln -s $(command -v rdcfs) umount.fuse.rdcfs")
	v.try("./mount.rdcfs store mnt -o rw,codek=lzw").expect(t, 2, `unknown mount option "codek"`)
	v.sh(`./mount.rdcfs store mnt -n -s -o 'rw,nofail,noauto,_netdev,x-systemd.before=a.service,X-note="a,b",codec=lzw,noatime,noexec,dirsync'`)
	v.try("touch mnt/file; rdcfs codec get mnt/file; findmnt -no OPTIONS mnt").expect(t, 0, "lzw", "noexec", "noatime", "dirsync")
	v.sh("./umount.fuse.rdcfs mnt -n; flock -n store true")
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	listener := value(net.Listen("tcp", "127.0.0.1:0"))
	must(t, listener.Close())
	v := mounted(t, "--metrics", listener.Addr().String())
	v.write("file", text(1, 4*blockSize))
	response := value(http.Get("http://" + listener.Addr().String() + "/metrics"))
	body := string(value(io.ReadAll(response.Body)))
	must(t, response.Body.Close())
	outcome{stdout: body}.expect(t, 0,
		`rdcfs_operation_duration_seconds_count{operation="create"} 1`, `rdcfs_plain_bytes_total{codec="rdc",direction="write"} 65536`,
		"rdcfs_cache_hits_total", "rdcfs_garbage_bytes 0", "rdcfs_checksum_errors_total 0")
}

func TestMountSaysWhatItMakesAndHides(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newVolume(t)
	for _, c := range []struct{ before, want string }{
		{"true", "rdcfs: " + v.store + ": made a new store\n"},
		{"true", ""},
		{"touch mnt/file", "rdcfs: " + v.mnt + ": warning: the files that were here are hidden until you unmount, and are not in the volume\n"},
	} {
		if result := v.try(c.before + "; rdcfs mount store mnt; rdcfs umount mnt"); result != (outcome{stderr: c.want}) {
			t.Errorf("want %q, got %v", c.want, result)
		}
	}
}

func TestDeadMountStaysUntilTheStoreIsOpen(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	exited := v.exited
	v.kill()
	<-exited
	v.try("flock store rdcfs mount store mnt").expect(t, 1, "in use")
	expectErrno(t, "a write", os.WriteFile(v.path("astray"), nil, 0o644), syscall.ENOTCONN)
	v.mount()
}

func TestChangeUnderAReadOnlyMountNamesTheCause(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.remount("-o", "ro")
	v.rdcfs("snapshot", "create", "store", "s").expect(t, 1, "mounted read-only on "+v.mnt)
	// A store on read-only media has no socket.
	v.sh("rm store/control")
	v.rdcfs("snapshot", "create", "mnt", "s").expect(t, 1, "mounted read-only on "+v.mnt)
}

func TestSocketThatCannotBeMadeHasItsOwnName(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.unmount()
	v.try("mkdir -p store/control/taken; rdcfs mount store mnt").expect(t, 1, v.store+"/control")
}
