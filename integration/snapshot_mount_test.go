package integration

import (
	"io"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// mountSnapshot mounts one of a store or a remote, beside the volume's own mountpoint.
func (v *volume) mountSnapshot(source, at string, flags ...string) *volume {
	v.t.Helper()
	s := &volume{t: v.t, dir: v.dir, store: source, mnt: v.dir + "/" + at, env: v.env, password: v.password}
	v.t.Cleanup(func() {
		if s.isMounted() && !v.t.Failed() {
			s.unmount()
		} else if s.isMounted() {
			s.kill()
			_ = unix.Unmount(s.mnt, unix.MNT_DETACH)
		}
	})
	s.mount(flags...)
	return s
}

func TestSnapshotMountsAsTheTreeThatItWas(t *testing.T) {
	t.Parallel()
	needOddTree(t)
	v := newVolume(t).withOwnHome()
	v.mount()
	v.sh("cd mnt; " + oddTree + "mkdir odd/many; touch odd/many/{1..500}")
	v.write("odd/large", noise(1, 3*miB+5))
	v.remount()
	want := list(t, v.path("odd"), withIdentity)
	v.sh("rdcfs snapshot create mnt s; rm -r mnt/odd; rdcfs gc mnt; rdcfs push mnt remote")

	check := func(source string, flags ...string) {
		t.Helper()
		s := v.mountSnapshot(source, "snap", flags...)
		want.expectAt(t, s.path("odd"), withIdentity)
		if got := v.sh("ls -a snap; stat -c %i snap"); got != ".\n..\nodd\n1\n" {
			t.Error(got)
		}
		expectErrno(t, "a write", os.WriteFile(s.path("new"), nil, 0o644), syscall.EROFS)
		outcome{stdout: s.options()}.expect(t, 0, "ro,nosuid,nodev")
		s.unmount()
	}
	check(v.store, "--snapshot", "s")
	check(v.dir+"/remote", "--snapshot", "s")
	v.rdcfs("mount", "--snapshot", "missing", "store", "snap").expect(t, 1, `there is no snapshot "missing"`)
	v.unmount()
	v.rdcfs("mount", "--snapshot", "missing", "store", "snap").expect(t, 1, `there is no snapshot "missing"`)
	before := list(t, v.store, withMtimes)
	check(v.store, "-o", "snapshot=s")
	before.expectAt(t, v.store, withMtimes)
}

// London's offset was once no whole number of minutes.
func TestOldTimesCrossFromTheDaemon(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.env = []string{"TZ=Europe/London"}
	v.mount()
	v.sh("touch -d '1601-01-01 UTC' mnt/old; rdcfs snapshot create mnt s")
	v.mountSnapshot(v.store, "snap", "--snapshot", "s")
	v.try("rdcfs ls -l mnt; ls snap; stat -c %Y snap/old").expect(t, 0, "1600-12-31", "-11644473600")
}

func TestSnapshotStaysMountedWhileItsVolumeComesAndGoes(t *testing.T) {
	t.Parallel()
	v := newEncrypted(t)
	v.mount()
	names := []string{"a", "b", "c", "d", "e"}
	for i, name := range names {
		v.write(name, noise(uint64(i), miB))
	}
	v.sh("rdcfs snapshot create mnt s; rm mnt/?")
	s := v.mountSnapshot(v.store, "snap", "--snapshot", "s")
	for i, change := range []func(){
		func() { v.rdcfs("stat", "snap/a").expect(t, 0, "1 file of 1.0 MiB") },
		v.unmount,
		func() { v.mount(); v.rdcfs("gc", "mnt").expect(t, 0) },
		v.kill,
		func() { v.unlocked("gc", "store").expect(t, 0) },
	} {
		change()
		s.expectFile(names[i], noise(uint64(i), miB))
	}
	v.rdcfs("gc", "snap").expect(t, 1, "name its store")
	s.unmount()
	v.mount()
}

func TestSnapshotOfAUsersStoreIsMountedByRootAndAgainAfterAKill(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	v.sh("mkdir src; echo data > src/file; rdcfs import store src /; rdcfs snapshot create store s; chown -R 65534:65534 store")
	s := v.mountSnapshot(v.store, "snap", "-o", "snapshot=s,allow_other")
	v.try("flock -s store rdcfs gc store").expect(t, 1, "perhaps for the snapshot on "+s.mnt)
	v.asNobody("cat snap/file").expect(t, 0, "data")
	exited := s.exited
	s.kill()
	<-exited
	s.mount("--snapshot", "s")
	s.expectFile("file", []byte("data\n"))
	must(t, s.daemon.Process.Signal(syscall.SIGTERM))
	s.awaitCleanExit()
	v.expectStoreIsNobodys()
}

func TestKernelGivesErrorsInTheMountOfADeletedSnapshot(t *testing.T) {
	t.Parallel()
	for _, whileMounted := range []bool{true, false} {
		v := mounted(t)
		v.write("file", noise(1, miB))
		v.sh("mkdir mnt/dir; touch mnt/dir/inner; rdcfs snapshot create mnt s")
		s := v.mountSnapshot(v.store, "snap", "--snapshot", "s")
		file, dir := value(os.Open(s.path("file"))), value(os.Open(s.path("dir")))
		v.write("file", noise(2, miB))
		if !whileMounted {
			v.unmount()
		}
		v.sh("rdcfs snapshot delete store s; rdcfs gc store; rdcfs snapshot create store s")
		if data, err := io.ReadAll(file); err == nil || len(data) > 0 {
			t.Errorf("read %d bytes: %v", len(data), err)
		}
		_, err := dir.ReadDir(0)
		expectErrno(t, "a listing", err, syscall.ESTALE)
		_, err = os.Stat(s.path("dir/inner"))
		expectErrno(t, "a lookup", err, syscall.ESTALE)
		must(t, file.Close())
		must(t, dir.Close())
	}
}
