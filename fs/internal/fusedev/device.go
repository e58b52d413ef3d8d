// Package fusedev is the kernel's end of a FUSE mount: it mounts, carries
// requests to go-fuse's protocol server, and sends notifications.
//
// go-fuse's own loop puts a thread to sleep after every request. Waking it costs
// more than most requests do, so this one waits a moment for the next first.
package fusedev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// MaxRequest is the most data in one read or write.
const MaxRequest = 1 << 20

// Options say how to mount.
type Options struct {
	Source     string  // what the mount table shows
	Flags      uintptr // MS_* flags of mount(2)
	AllowOther bool
}

// Device is an open connection.
type Device struct {
	mu sync.RWMutex // held exclusively to close fd
	fd int
	*loop
}

func openDevice() (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrPermission) {
		return 0, errors.New("no permission to open /dev/fuse: mount as root, or have root run 'chmod 666 /dev/fuse'")
	} else if err != nil {
		return 0, errors.New("/dev/fuse is missing: run 'modprobe fuse', or give the container that device")
	}
	return fd, nil
}

// Check says what to do if this user cannot mount.
func Check() error {
	if _, err := exec.LookPath(mounts.Helper()); err != nil && os.Geteuid() != 0 {
		return errors.New("fusermount3 is missing: install the fuse3 package, or mount as root")
	}
	fd, err := openDevice()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

// Mount mounts a filesystem of the type fuse.rdcfs: directly for root, and
// through fusermount3 for others. The kernel checks permissions.
func Mount(mountpoint string, opts Options) (*Device, error) {
	options := fmt.Sprintf("default_permissions,max_read=%d", MaxRequest)
	if opts.AllowOther {
		options += ",allow_other"
	}
	mount := mountThroughHelper
	if os.Geteuid() == 0 {
		mount = mountDirectly
	}
	fd, err := mount(mountpoint, opts, options)
	if err != nil {
		return nil, fmt.Errorf("mount on %s: %w", mountpoint, err)
	}
	d := &Device{fd: fd}
	d.loop = newLoop(d)
	return d, unix.SetNonblock(fd, true)
}

func mountDirectly(mountpoint string, opts Options, options string) (int, error) {
	fd, err := openDevice()
	if err != nil {
		return 0, err
	}
	options += fmt.Sprintf(",fd=%d,rootmode=%o,user_id=%d,group_id=%d", fd, syscall.S_IFDIR, os.Geteuid(), os.Getegid())
	err = unix.Mount(opts.Source, mountpoint, "fuse.rdcfs", opts.Flags, options)
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w: give the container CAP_SYS_ADMIN, or use import and export", err)
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

var helperFlags = map[uintptr]string{
	unix.MS_RDONLY: "ro", unix.MS_NOEXEC: "noexec", unix.MS_SYNCHRONOUS: "sync", unix.MS_DIRSYNC: "dirsync",
	unix.MS_NOATIME: "noatime", unix.MS_NOSYMFOLLOW: "nosymfollow",
}

// mountThroughHelper gets the open device back over a socket.
func mountThroughHelper(mountpoint string, opts Options, options string) (fd int, err error) {
	options += ",subtype=rdcfs,fsname=" + strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(opts.Source)
	for flag, name := range helperFlags {
		if opts.Flags&flag != 0 {
			options += "," + name
		}
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	defer func() { err = errors.Join(err, theirs.Close(), unix.Close(pair[0])) }()
	helper := exec.Command(mounts.Helper(), "-o", options, "--", mountpoint)
	helper.Env, helper.ExtraFiles = append(os.Environ(), "_FUSE_COMMFD=3"), []*os.File{theirs}
	if said, err := helper.CombinedOutput(); err != nil && strings.Contains(string(said), "unknown option") {
		return 0, fmt.Errorf("%s: leave that option out, or mount as root", strings.TrimSpace(string(said)))
	} else if err != nil {
		return 0, fmt.Errorf("%s (%w)", strings.Join(strings.Fields(string(said)), " "), err)
	}
	rights := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), rights, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if messages, _ := unix.ParseSocketControlMessage(rights[:max(n, 0)]); err == nil && len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return 0, errors.New("fusermount3 did not hand over the device")
}

func (d *Device) close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	fd := d.fd
	d.fd = -1
	return unix.Close(fd)
}
