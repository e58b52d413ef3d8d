package fusefs

import (
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

const (
	// The kernel queues reads behind the writes that do not fit in
	// fusedev.MaxBackground, so it should not gather many more than that.
	maxDirtyBytes = 32 << 20
	readAheadKiB  = 4096
)

// Options say how to mount a volume.
type Options struct {
	fusedev.Options
	Logger  *slog.Logger
	Observe func(op string, took time.Duration) // may be nil
}

// Server is a mounted volume.
type Server struct {
	adapter  *adapter
	anchorMu sync.Mutex
	served   <-chan error
}

// Mount mounts a volume, and serves it until it is unmounted.
func Mount(v *volume.Volume, mountpoint string, opts Options) (*Server, error) {
	device, err := fusedev.Mount(mountpoint, opts.Options)
	if err != nil {
		return nil, err
	}
	a := &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		v:             v, local: v.Until(volume.AtOnce), kernel: device, log: opts.Logger, observe: opts.Observe,
		writers:   writers{files: map[volume.ID]*writer{}},
		unsettled: unsettled{changes: map[placedName]*nameChange{}},
		visited:   visited{byID: map[volume.ID]*visit{}, byName: map[string]*visit{}},
	}
	a.flags.Store(opts.Flags)
	v.SetCache(a)
	// With CAP_ASYNC_DIO, the cache can keep bytes that a direct write has replaced.
	const capabilities = fuse.CAP_WRITEBACK_CACHE | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK
	s := &Server{adapter: a, served: serve(device, a, capabilities, opts.Logger)}
	if m, ok := mounts.At(mountpoint); ok {
		tune(m)
		a.anchor.hold(m)
		go s.watchAnchor()
	}
	return s, nil
}

// serve returns when it has agreed on the protocol with the kernel, which resets the read-ahead.
func serve(device *fusedev.Device, answers fuse.RawFileSystem, capabilities uint64, log *slog.Logger) <-chan error {
	// go-fuse marks this as experimental, so its version stays pinned.
	protocol := fuse.NewProtocolServer(answers, &fuse.MountOptions{
		MaxWrite: fusedev.MaxRequest, MaxBackground: fusedev.MaxBackground, CongestionThreshold: fusedev.MaxBackground,
		EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: capabilities | fuse.CAP_EXPORT_SUPPORT,
		// With CAP_ALLOW_IDMAP, most requests would not say who asks.
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP,
		Logger:               slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			log.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
			return fuse.EIO
		},
	})
	served, ready := make(chan error, 1), make(chan struct{})
	go func() { served <- device.Serve(protocol, func() { close(ready) }) }()
	<-ready
	return served
}

// tune raises the kernel's read-ahead, so that several cores decode at once, and
// keeps its backlog of writes short. Only root may, and without it the mount is merely slower.
func tune(m mounts.Mount) {
	for setting, value := range map[string]int{"read_ahead_kb": readAheadKiB, "max_bytes": maxDirtyBytes} {
		_ = os.WriteFile("/sys/class/bdi/"+m.Device+"/"+setting, fmt.Append(nil, value), 0)
	}
}

// Remounted takes over the flags that the mount has been given since. Like the
// kernel, it keeps the rule for access times unless they name another.
func (s *Server) Remounted(flags uintptr) {
	changed := uintptr(unix.MS_RDONLY | unix.MS_SYNCHRONOUS | unix.MS_DIRSYNC)
	if flags&AtimeFlags != 0 {
		changed |= AtimeFlags
	}
	s.adapter.flags.Store(s.adapter.flags.Load()&^changed | flags&changed)
}

// Wait returns when the volume has been unmounted.
func (s *Server) Wait() error {
	defer s.adapter.anchor.drop()
	return <-s.served
}
