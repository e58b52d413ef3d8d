package fusefs

import (
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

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
	served   chan error
}

// Mount mounts a volume, and serves it until it is unmounted.
func Mount(v *volume.Volume, mountpoint string, opts Options) (*Server, error) {
	device, err := fusedev.Mount(mountpoint, opts.Options)
	if err != nil {
		return nil, err
	}
	a := &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		v:             v, kernel: device, log: opts.Logger, observe: opts.Observe,
		flags:   opts.Flags,
		writers: writers{files: map[volume.ID]*writer{}},
		visited: visited{byID: map[volume.ID]*visit{}, byName: map[string]*visit{}},
	}
	v.SetCache(a)
	v.GiveUpWhen(func() bool { return isToldToStop(a.lastWriter.Load()) })
	// go-fuse marks this as experimental, so its version stays pinned.
	protocol := fuse.NewProtocolServer(a, &fuse.MountOptions{
		MaxWrite: fusedev.MaxRequest, MaxBackground: fusedev.MaxBackground, CongestionThreshold: fusedev.MaxBackground,
		EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		// With CAP_ASYNC_DIO, the cache can keep bytes that a direct write has replaced.
		ExtraCapabilities:    fuse.CAP_WRITEBACK_CACHE | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			opts.Logger.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
			return fuse.EIO
		},
	})
	s := &Server{adapter: a, served: make(chan error, 1)}
	ready := make(chan struct{})
	go func() { s.served <- device.Serve(protocol, func() { close(ready) }) }()
	<-ready // agreeing on the protocol resets the read-ahead
	if m, ok := mounts.At(mountpoint); ok {
		tune(m)
		a.anchor.hold(m)
		go s.watchAnchor()
	}
	return s, nil
}

// tune raises the kernel's read-ahead, so that several cores decode at once, and
// keeps its backlog of writes short. Only root may, and without it the mount is merely slower.
func tune(m mounts.Mount) {
	for setting, value := range map[string]int{"read_ahead_kb": readAheadKiB, "max_bytes": maxDirtyBytes} {
		_ = os.WriteFile("/sys/class/bdi/"+m.Device+"/"+setting, fmt.Append(nil, value), 0)
	}
}

// Wait returns when the volume has been unmounted.
func (s *Server) Wait() error {
	defer s.adapter.anchor.drop()
	return <-s.served
}
