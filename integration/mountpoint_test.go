package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMountMakesNoStoreWhereItsDiskIsMissing(t *testing.T) {
	t.Parallel()
	v := forLoopDisk(t, "mount")
	v.mountAt("disk", "-t tmpfs none")
	t.Cleanup(v.finish)
	v.mount()
	v.unmount()
	v.sh("rm -r disk/store")
	v.try("rdcfs mount disk/store mnt; rdcfs umount mnt; umount -l disk").expect(t, 0, "made a new store")
	v.rdcfs("mount", "disk/store", "mnt").expect(t, 1, "nothing is mounted on "+v.dir+"/disk")
	v.sh("test ! -e disk/store")
	// The way out that the message names.
	v.sh("rdcfs init disk/store; rdcfs mount disk/store mnt; rdcfs umount mnt")
}

func TestASecondMountAllDoesNothing(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t).withOwnHome()
	v.sh("ln -s $(command -v rdcfs) mount.rdcfs; rdcfs snapshot create mnt mon; rdcfs snapshot create mnt tue; rdcfs push mnt remote")
	t.Cleanup(func() { _ = unix.Unmount(v.dir+"/view", unix.MNT_DETACH) })
	for _, line := range []string{"store view -o snapshot=mon", "remote view -o snapshot=mon", "remote view -o ro"} {
		v.sh(fmt.Sprintf(`./mount.rdcfs %s; ./mount.rdcfs %[1]s; test $(grep -c " $PWD/view " /proc/self/mountinfo) = 1`, line))
		v.try("./mount.rdcfs store view -o snapshot=tue").expect(t, 1, "is busy")
		v.try("rdcfs mount "+line).expect(t, 1, "is busy")
		v.rdcfs("umount", "view").expect(t, 0)
	}
	v.try(`./mount.rdcfs store view -o snapshot=mon; rdcfs snapshot delete mnt mon; rdcfs snapshot create mnt mon
		./mount.rdcfs store view -o snapshot=mon`).expect(t, 1, "is busy")
	v.rdcfs("umount", "view").expect(t, 0)
}

// autofs lets only the automounter's process group near a mountpoint while it waits for that mount.
func TestTheDaemonKeepsItsCallersProcessGroupUntilItHasMounted(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newVolume(t)
	v.sh("mkfifo pause")
	cmd := exec.Command(program, "mount", "--log", "pause", "store", "mnt")
	cmd.Dir, cmd.SysProcAttr = v.dir, &syscall.SysProcAttr{Setpgid: true}
	must(t, cmd.Start())
	var daemon int
	eventually(t, "the daemon has started", func() bool {
		children := v.try(fmt.Sprintf("cat /proc/%d/task/*/children", cmd.Process.Pid)).stdout
		daemon, _ = strconv.Atoi(strings.TrimSpace(children))
		environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", daemon))
		return strings.Contains(string(environment), "RDCFS_DAEMON=")
	})
	if group := value(unix.Getpgid(daemon)); group != cmd.Process.Pid {
		t.Errorf("before it has mounted, the daemon is in the group %d", group)
	}
	log := value(os.Open(v.dir + "/pause"))
	must(t, cmd.Wait())
	if session := value(unix.Getsid(daemon)); session != daemon {
		t.Errorf("once it has mounted, the daemon is in the session %d", session)
	}
	v.unmount()
	must(t, log.Close())
}

func TestMountMakesNoStoreWhereARemotesDiskIsMissing(t *testing.T) {
	t.Parallel()
	v := forLoopDisk(t, "mount").withOwnHome()
	v.mountAt("disk", "-t tmpfs none")
	v.sh("rdcfs init own; rdcfs push own disk/remote; rdcfs mount disk/remote mnt; rdcfs umount mnt; umount -l disk")
	v.rdcfs("mount", "disk/remote", "mnt").expect(t, 1, "nothing is mounted on "+v.dir+"/disk")
}

func TestNoDirectoryIsMadeForAnotherMachine(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.sh("rdcfs init store; rdcfs init with:colon; mkdir source")
	for _, command := range []string{"init %s", "clone store %s", "import %s source .", "export --to %s store", "mount %s mnt"} {
		v.try("rdcfs "+fmt.Sprintf(command, "backup@nas:copy")).expect(t, 1, "another tool's address")
	}
	v.sh("test ! -e backup@nas:copy; rdcfs clone store ./backup@nas:copy")
}

func TestAdviceNamesAMountThatWillDo(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	v.mountAt("guarded", "--bind -o ro mnt")
	v.try("mkdir mnt/dir; rdcfs snapshot create mnt/dir").expect(t, 1, "its mountpoint, "+v.mnt)
	v.try("rdcfs umount mnt; rdcfs mount store mnt").expect(t, 1, "mounted on "+v.dir+"/guarded")
	v.kill()
	v.mount()
	v.rdcfs("snapshot", "list", "guarded").expect(t, 1, "a daemon that has died")
}
