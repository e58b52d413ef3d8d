package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

// withServer gives a volume's commands a server of their own, and the address of a remote there as $REMOTE.
func (v *volume) withServer() *s3test.Server {
	needTools(v.t, s3test.Program)
	server, err := s3test.Start(v.dir + "/server")
	must(v.t, err)
	v.t.Cleanup(func() {
		v.finish() // which may need the server
		v.store = v.dir + "/checked"
		server.Stop()
	})
	v.env = append(server.Environment(v.dir), "REMOTE="+server.Remote("volume"))
	return server
}

// withOwnHome keeps a volume's commands from the caches and credentials of whoever runs the tests.
func (v *volume) withOwnHome() *volume {
	v.env = []string{"HOME=" + v.dir, "XDG_CACHE_HOME=" + v.dir + "/.cache", "AWS_ACCESS_KEY_ID=", "AWS_SHARED_CREDENTIALS_FILE="}
	return v
}

func (v *volume) withPassword() {
	v.sh("echo secret > password")
	v.env = append(v.env, "RDCFS_PASSWORD_FILE="+v.dir+"/password")
}

// mountOf runs a check with another source on the volume's mountpoint.
func (v *volume) mountOf(source string, check func(), flags ...string) {
	v.t.Helper()
	defer func(store string) { v.store = store }(v.store)
	v.store = source
	v.mount(flags...)
	check()
	v.unmount()
}

func TestGoSourceTreeComesBackFromTheRemote(t *testing.T) {
	long(t)
	t.Parallel()
	v, source := newVolume(t), goSource(t)
	server := v.withServer()
	v.mount()
	v.sh(fmt.Sprintf(`rdcfs import mnt %q src; rdcfs snapshot create mnt first; rdcfs push mnt "$REMOTE"
		chmod -R u+w mnt/src/net; rm -r mnt/src/net/http; echo changed >> mnt/src/net/ip.go; rdcfs snapshot create mnt second
		echo "not even synced" > mnt/last; rdcfs push mnt "$REMOTE"`, source))
	second := list(t, v.path("src/net"), withIdentity)
	v.unmount()
	check := func() {
		v.sh(fmt.Sprintf("diff -r %q mnt/.snapshots/first/src", source))
		second.expectAt(t, v.path("src/net"), withIdentity)
		v.sh("diff -r mnt/src/net mnt/.snapshots/second/src/net")
		v.expectFile("last", []byte("not even synced\n"))
	}
	v.try(`rm -r store; rdcfs clone "$REMOTE" store; rdcfs snapshot list "$REMOTE"; rdcfs fsck "$REMOTE"`).expect(t, 0, "first", "second", "clean")
	v.mountOf(server.Remote("volume"), func() {
		check()
		v.try(`grep " $PWD/mnt " /proc/mounts`).expect(t, 0, "ro,nosuid,nodev")
		expectErrno(t, "writing to a remote", os.Remove(v.path("last")), syscall.EROFS)
	}, "--cache-size", "32M")
	v.sh("rm -r server/" + s3test.Bucket)
	v.mountOf(v.store, check)
}

func TestAGibibyteOnASmallDisk(t *testing.T) {
	long(t)
	t.Parallel()
	const pieces, pieceSize = 256, 4 * miB
	v, _ := onDisk(t, 250*miB)
	v.withServer()
	v.mount()
	v.sh(`rdcfs config mnt remote "$REMOTE"; rdcfs config mnt keep-local 100M`)
	must(t, withFile(v.path("large"), os.O_WRONLY|os.O_CREATE, func(file *os.File) (err error) {
		for i := uint64(0); i < pieces && err == nil; i++ {
			_, err = file.Write(noise(i, pieceSize))
		}
		return err
	}))
	v.remount()
	for i := range pieces {
		data, err := readAt(v.path("large"), int64(i)*pieceSize, pieceSize)
		if must(t, err); firstDifference(data, noise(uint64(i), pieceSize)) >= 0 {
			t.Fatalf("piece %d is wrong", i)
		}
	}
	v.rdcfs("config", "--unset", "mnt", "remote").expect(t, 1, "the only copy")
	v.rdcfs("config", "mnt", "keep-local", "all").expect(t, 1, "no room")
	v.sh("rdcfs config mnt keep-local 100M; rm mnt/large; rdcfs gc mnt; rdcfs config mnt keep-local all; rdcfs config --unset mnt remote")
}

func TestWhileTheRemoteIsUnreachable(t *testing.T) {
	long(t)
	t.Parallel()
	v, _ := onDisk(t, 160*miB)
	server := v.withServer()
	v.mount()
	v.write("away", noise(1, miB))
	v.sh(`rdcfs config mnt remote "$REMOTE"; rdcfs config mnt keep-local 0; rdcfs push mnt`)
	server.Fail(func() s3test.Fault { return s3test.Unavailable })
	v.write("local", noise(2, miB))
	v.remount()

	write := func(name string) (*exec.Cmd, chan error) {
		writer, ended := exec.Command("dd", "if=/dev/urandom", "of="+v.path(name), "bs=1M", "count=200", "iflag=fullblock"), make(chan error, 1)
		must(t, writer.Start())
		go func() { ended <- writer.Wait() }()
		return writer, ended
	}
	writer, ended := write("interrupted")
	_, err := os.ReadFile(v.path("away"))
	expectErrno(t, "a read of what is away", err, syscall.EIO)
	v.expectFile("local", noise(2, miB))
	v.rdcfs("stat", "mnt").expect(t, 0, "Last error", "does not answer")
	if len(ended) > 0 {
		t.Fatalf("the writer did not wait: %v", <-ended)
	}
	must(t, writer.Process.Signal(syscall.SIGTERM))
	eventually(t, "the writer has ended", func() bool { return len(ended) > 0 })

	_, ended = write("patient")
	server.Fail(nil)
	eventually(t, "the second writer has ended", func() bool { return len(ended) > 0 })
	must(t, <-ended)
	v.expectFile("away", noise(1, miB))
}

func TestAMountAsksTheRemoteForNoMoreThanItNeeds(t *testing.T) {
	t.Parallel()
	v, data := newVolume(t), noise(1, 12*miB)
	server := v.withServer()
	v.withPassword()
	metric := v.mountWithMetrics()
	expectIdle := func() {
		t.Helper()
		if traffic := server.During(func() { time.Sleep(time.Second) }); traffic.Requests > 0 {
			t.Errorf("an idle mount: %+v", traffic)
		}
	}
	v.write("file", data)
	v.sh(`rdcfs sync mnt; rdcfs config mnt push-every 100ms; rdcfs config mnt remote "$REMOTE"`)
	eventually(t, "the daemon has pushed", func() bool { return strings.Contains(v.sh("rdcfs stat mnt"), " nothing\n") })
	if expectIdle(); metric("remote_uploaded_bytes_total") < 12*miB || metric("remote_behind_bytes") > 0 {
		t.Error("the metrics do not show the push")
	}
	v.sh("rdcfs config mnt keep-local 0")
	if traffic := server.During(func() { v.write("known", data); v.sh("rdcfs push mnt") }); traffic.Downloaded > 16*kiB || traffic.Uploaded > miB {
		t.Errorf("writing known blocks: %+v", traffic)
	}
	v.unmount()
	v.mountOf(server.Remote("volume"), func() {
		expectIdle()
		for _, offset := range []int64{7*miB + 4*kiB, miB + 60*kiB, 10 * miB} {
			traffic := server.During(func() {
				if firstDifference(value(readAt(v.path("file"), offset, 4*kiB)), data[offset:][:4*kiB]) >= 0 {
					t.Error("a read is wrong")
				}
			})
			if traffic.Requests != 1 || traffic.Downloaded > 64*kiB {
				t.Errorf("a cold read: %+v", traffic)
			}
		}
	})
}

func TestCloningAVolume(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.mount()
	v.sh(`echo secret > password; mkdir mnt/dir; seq 200000 > mnt/dir/telltale; ln mnt/dir/telltale mnt/link; rdcfs snapshot create mnt old
		echo patch | dd of=mnt/link bs=1 seek=70000 conv=notrunc; rdcfs snapshot create mnt new; echo unsynced > mnt/last
		rdcfs clone mnt while-mounted; rdcfs clone --encrypt --password-file password mnt encrypted`)
	trees := map[string]listing{}
	for _, path := range []string{"", ".snapshots/old", ".snapshots/new"} {
		trees[path] = list(t, v.path(path), withMtimes)
	}
	v.unmount()
	v.sh(`rdcfs clone store unmounted; rdcfs push store remote; rdcfs clone --encrypt --password-file password remote from-remote
		export RDCFS_PASSWORD_FILE=password; rdcfs clone encrypted twice; rdcfs push twice sealed; rdcfs clone sealed from-sealed
		grep -rq telltale remote; if grep -r telltale sealed; then false; fi`)
	for name, encrypted := range map[string]bool{"while-mounted": false, "unmounted": false, "from-remote": true, "from-sealed": true, "sealed": true} {
		var flags []string
		if encrypted {
			v.rdcfs("ls", name).expect(t, 1, "password")
			flags = []string{"--password-file", v.dir + "/password"}
		}
		v.mountOf(v.dir+"/"+name, func() {
			for path, tree := range trees {
				tree.expectAt(t, v.path(path), withMtimes)
			}
			v.rdcfs("fsck", "mnt").expect(t, 0, "clean")
		}, flags...)
	}
}

func TestSlipsWithRemotes(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.mount()
	v.sh("echo data > mnt/file; rdcfs push mnt remote; rdcfs init other; mkdir papers; echo mine > papers/cloning")
	before := map[string]listing{}
	for _, dir := range []string{"remote", "papers", "mnt"} {
		before[dir] = list(t, v.dir+"/"+dir, withMtimes)
	}
	for command, complaint := range map[string]string{
		`push mnt ""`: "empty", `push "" remote`: "empty", `clone "" new`: "empty", `clone remote ""`: "empty", `config mnt remote ""`: "empty",
		"push mnt": "no remote", "push remote store": "only be read", "clone other remote": "is a remote", "clone new remote": "",
		"push mnt mnt/inside": "overlaps", "push mnt store/inside": "overlaps", "push mnt .": "overlaps", "config mnt remote mnt/inside": "overlaps",
		"clone remote remote/inside": "overlaps", "clone mnt mnt/inside": "inside one", "clone mnt store": "overlaps",
		"push mnt papers": "empty place", "push mnt other": "empty place", "push other remote": "another store",
		"push --take-over other remote": "another store", "push mnt no/such/disk": "no such", "config mnt keep-local 1G": "set one first",
		"clone remote papers": "not empty", "clone remote other": "not empty", "clone --lazy mnt new": "only a remote",
		"gc remote": "only be read", "fsck --repair remote": "only be read",
		"push mnt s3://key:hunter2@bucket": "credentials", "clone s3://key:hunter2@bucket new": "credentials", "ls s3://key:hunter2@bucket": "credentials",
		"stat s3://key:hunter2@bucket": "", "mount s3://key:hunter2@bucket new": "credentials", "config mnt remote s3://key:hunter2@bucket": "credentials",
	} {
		if result := v.try("rdcfs " + command); result.status == 0 || !strings.Contains(result.stderr, complaint) || strings.Contains(result.stderr, "hunter2") {
			t.Errorf("%s: want %q, got %v", command, complaint, result)
		}
	}
	for dir, tree := range before {
		tree.expectAt(t, v.dir+"/"+dir, withMtimes)
	}
	v.sh("test ! -e new; test ! -e no")
}

func TestRootKeepsItsCredentialsFromAnotherUsersStore(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newVolume(t)
	v.withServer()
	v.try(`mkdir .aws; printf '[default]\naws_access_key_id=%s\naws_secret_access_key=%s\n' $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY > .aws/credentials
		from_file() { env -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY -u AWS_PROFILE -u AWS_SHARED_CREDENTIALS_FILE rdcfs "$@"; }
		rdcfs init store; from_file push store "$REMOTE"
		chown -R nobody store; rdcfs push store "$REMOTE"; echo "so far so good"; from_file push store "$REMOTE"`).
		expect(t, 1, "so far so good", "there are no credentials")
}
