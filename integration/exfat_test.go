package integration

import (
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// onExFAT returns a volume whose store lies on a disk without sockets, links or modes.
func onExFAT(t *testing.T, options string) *volume {
	v := forLoopDisk(t, "mkfs.exfat", "mount.exfat-fuse")
	v.sh("truncate -s 256M image; mkfs.exfat image; mkdir disk; mount -t exfat-fuse -o loop," + options + " image disk")
	t.Cleanup(func() { _ = unix.Unmount(filepath.Join(v.dir, "disk"), unix.MNT_DETACH) })
	t.Cleanup(v.finish)
	return v
}

func TestStoreOnExFAT(t *testing.T) {
	t.Parallel()
	v, data := onExFAT(t, "umask=0"), text(1, 3*miB)
	v.mount()
	v.write("file", data)
	v.sh("ln mnt/file mnt/link; rdcfs snapshot create mnt one; rdcfs gc disk/store; rdcfs push mnt remote")
	// The disk lets anyone in, and the daemon does not.
	v.asNobody("rdcfs snapshot delete mnt one").expect(t, 1, "only the store's owner and root")
	v.asNobody("rdcfs cat disk/store file").expect(t, 1, "only the store's owner and root")
	v.kill()
	v.mount()
	v.expectFile(".snapshots/one/link", data)
	v.sh("test $(ls disk/store | grep -c control) = 1; rdcfs fsck mnt; rdcfs cat remote file | cmp - mnt/file")
	v.unmount()
	v.sh("test $(ls disk/store | grep -c control) = 0")
}

func TestRootsDaemonOnExFATAnswersTheOwner(t *testing.T) {
	t.Parallel()
	v := onExFAT(t, "uid=65534,gid=65534,umask=077")
	v.mount()
	v.asNobody("rdcfs snapshot create disk/store theirs").expect(t, 0)
	v.sh("rdcfs snapshot delete mnt theirs")
}
