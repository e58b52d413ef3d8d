package fusefs

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const (
	maxRequest    = 1 << 20
	maxBackground = 8
	readAheadKiB  = 4096
)

// Options say how to mount a volume.
type Options struct {
	Source     string  // what the mount table shows
	Flags      uintptr // MS_* flags of mount(2)
	AllowOther bool
	Logger     *slog.Logger
	Observe    func(op string, took time.Duration) // may be nil
}

// helperOptions are the flags that fusermount3 takes by name.
var helperOptions = map[uintptr]string{
	unix.MS_RDONLY: "ro", unix.MS_NOEXEC: "noexec", unix.MS_SYNCHRONOUS: "sync",
	unix.MS_DIRSYNC: "dirsync", unix.MS_NOATIME: "noatime",
}

// Check says what to do if this user cannot mount.
func Check(allowOther bool) error {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return errors.New("no permission to open /dev/fuse: mount as root, or have root run 'chmod 666 /dev/fuse'")
	case err != nil:
		return errors.New("/dev/fuse is missing: run 'modprobe fuse', or give the container that device")
	}
	if err := device.Close(); err != nil || os.Geteuid() == 0 {
		return err
	}
	if _, err := exec.LookPath(mounts.Helper()); err != nil {
		return errors.New("fusermount3 is missing: install the fuse3 package, or mount as root")
	}
	config, _ := os.ReadFile("/etc/fuse.conf")
	lines := strings.Split(string(config), "\n")
	if allowOther && !slices.ContainsFunc(lines, func(l string) bool { return strings.TrimSpace(l) == "user_allow_other" }) {
		return errors.New("allow_other needs root, or the line user_allow_other in /etc/fuse.conf")
	}
	return nil
}

// Server is a mounted volume.
type Server struct{ adapter *adapter }

// Serve answers the kernel until the volume is unmounted.
func (s *Server) Serve() { s.adapter.server.Serve() }

// WriteBack returns when the kernel has handed over the data that it holds
// dirty. syncfs(2) is faster, but some kernels do not let it wait for FUSE.
func (s *Server) WriteBack() {
	s.adapter.mu.Lock()
	ids := slices.Collect(maps.Keys(s.adapter.writers))
	s.adapter.mu.Unlock()
	for _, id := range ids {
		s.adapter.server.InodeNotify(uint64(id), 0, 0)
	}
}

// Mount mounts a volume.
func Mount(v *volume.Volume, mountpoint string, opts Options) (*Server, error) {
	a := &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		v:             v, log: opts.Logger, observe: opts.Observe,
		dirSync: opts.Flags&(unix.MS_DIRSYNC|unix.MS_SYNCHRONOUS) != 0,
		writers: map[volume.ID]int{},
	}
	config := &fuse.MountOptions{
		Name: "rdcfs", FsName: opts.Source, AllowOther: opts.AllowOther,
		Options:           []string{"default_permissions"},
		DirectMountStrict: os.Geteuid() == 0,
		// go-fuse takes no flags at all to mean nosuid and nodev.
		DirectMountFlags: opts.Flags | unix.MS_SILENT,
		MaxWrite:         maxRequest, MaxBackground: maxBackground, CongestionThreshold: maxBackground,
		EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true, DisableSplice: true,
		ExtraCapabilities:    fuse.CAP_WRITEBACK_CACHE | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK | fuse.CAP_ASYNC_DIO,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			opts.Logger.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
			return fuse.EIO
		},
	}
	for flag, name := range helperOptions {
		if opts.Flags&flag != 0 && !config.DirectMountStrict {
			config.Options = append(config.Options, name)
		}
	}
	_, err := fuse.NewServer(a, mountpoint, config)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("mount on %s: %w: give the container CAP_SYS_ADMIN, or use import and export", mountpoint, err)
	} else if err != nil {
		return nil, fmt.Errorf("mount on %s: %s", mountpoint, strings.TrimSpace(err.Error()))
	}
	v.SetCache(a)
	tune(mountpoint)
	return &Server{a}, nil
}

// tune raises the kernel's read-ahead, so that several cores decode at once.
// Only root may, and without it the mount is merely slower.
func tune(mountpoint string) {
	if m, ok := mounts.At(mountpoint); ok {
		_ = os.WriteFile("/sys/class/bdi/"+m.Device+"/read_ahead_kb", fmt.Append(nil, readAheadKiB), 0)
	}
}
