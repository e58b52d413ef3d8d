// Package fs reads and writes an rdcfs volume from Go, without a mount.
//
// A [Volume] is an [io/fs.FS], and has the writing methods of [os.Root].
// Snapshots are read-only trees at ".snapshots/NAME"; the root does not list
// that directory.
//
// Names follow [io/fs.ValidPath], except that they need not be UTF-8. Symbolic
// links are followed within the volume; one that is absolute or leads out of it
// gives EXDEV. Permissions are kept but not checked.
//
// A method fails with an [*io/fs.PathError]. That holds the errno that Linux
// would give, [io/fs.ErrInvalid] for an invalid name, [io/fs.ErrClosed] after
// Close, or a failure of the store.
//
// Changes show at once. They are durable after Sync or [Volume.Close], or by
// themselves within about a second.
package fs

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Options say how to open a volume.
type Options struct {
	// Create makes the store if its directory is missing or empty.
	Create bool
	// ReadOnly leaves the store untouched, and lets other readers share it.
	ReadOnly bool
	// Codec is for new files whose directory names none. The default is [codec.RDC].
	Codec codec.Codec
	// Logger gets what goes wrong in the background. Nil discards it.
	Logger *slog.Logger
	// Password opens an encrypted store, and makes a new one encrypted. A plain
	// store refuses it. Its accents may be composed either way.
	Password string
}

// Volume is an open volume. It is safe for concurrent use.
type Volume struct {
	core  *volume.Volume
	visit *rights.Visit
	umask uint32
	open  openInodes

	// mu is shared by the calls in progress, so that Close can wait for them.
	mu     sync.RWMutex
	closed bool
}

var _ interface {
	fs.StatFS
	fs.ReadDirFS
	fs.ReadFileFS
	fs.ReadLinkFS
} = (*Volume)(nil)

// Open opens the volume in a store, which must not be mounted. New files belong
// to the process's effective user and group, and take the umask that it has now.
//
// Root may open another user's store only for reading, and otherwise gets
// [io/fs.ErrPermission]. To write, make the owner the effective user first.
//
// Package [github.com/rdcfs/rdcfs/blockstore] has the errors for a store that
// is in use, damaged or too new, and for a password that is missing or wrong.
func Open(storeDir string, opts Options) (*Volume, error) {
	var core *volume.Volume
	purpose := rights.Purpose{Write: !opts.ReadOnly, Create: opts.Create, KeepUser: true}
	visit, err := rights.Open(storeDir, purpose, func(path string) (err error) {
		core, err = volume.Open(path, volume.Options{
			Create: opts.Create, ReadOnly: opts.ReadOnly, Codec: opts.Codec, Logger: opts.Logger, Password: opts.Password, Access: blockstore.AccessFromEnvironment(os.Getenv("HOME")),
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	return &Volume{core: core, visit: visit, umask: processUmask(), open: openInodes{core: core, byID: map[volume.ID]*openInode{}}}, nil
}

// processUmask asks /proc, since umask(2) cannot tell without changing it.
func processUmask() uint32 {
	if status, err := os.ReadFile("/proc/self/status"); err == nil {
		_, rest, _ := strings.Cut(string(status), "\nUmask:")
		digits, _, _ := strings.Cut(rest, "\n")
		if mask, err := strconv.ParseUint(strings.TrimSpace(digits), 8, 9); err == nil {
			return uint32(mask)
		}
	}
	return 0o022
}

// Sync makes every change so far durable.
func (v *Volume) Sync() error {
	return v.do("sync", ".", func() error {
		timesErr := v.open.storeAllTimes()
		syncErr := v.core.Sync()
		return errors.Join(timesErr, syncErr)
	})
}

// Close waits for the calls in progress, makes every change durable, and closes
// the volume with all its Files.
func (v *Volume) Close() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return pathError("close", ".", fs.ErrClosed)
	}
	v.closed = true
	return pathError("close", ".", errors.Join(v.open.storeAllTimes(), v.core.Close(), v.visit.Leave()))
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// do runs fn while the volume is open. Calls of it must not nest.
func (v *Volume) do(op, name string, fn func() error) error {
	v.mu.RLock()
	defer v.mu.RUnlock()
	if v.closed {
		return pathError(op, name, fs.ErrClosed)
	}
	return pathError(op, name, fn())
}

func validName(name string) bool { return fs.ValidPath(strings.ToValidUTF8(name, "?")) }

// doPath is do for an operation that finds its file by name.
func (v *Volume) doPath(op, name string, fn func() error) error {
	return v.do(op, name, func() error {
		if !validName(name) {
			return fs.ErrInvalid
		}
		err := fn()
		if errors.Is(err, syscall.ESTALE) { // deleted since its name was resolved
			return syscall.ENOENT
		}
		return err
	})
}

// doFile runs fn on the file that a name leads to.
func (v *Volume) doFile(op, name string, followLast bool, fn func(*volume.Attr) error) error {
	return v.doPath(op, name, func() error {
		attr, err := v.core.Resolve(name, followLast)
		if err != nil {
			return err
		}
		return fn(&attr)
	})
}

// locate returns the directory that holds a name's last element, and that element.
func (v *Volume) locate(name string) (dir volume.ID, base string, err error) {
	slash := strings.LastIndexByte(name, '/')
	attr, err := v.core.Resolve(name[:slash+1], true)
	return attr.ID, name[slash+1:], err
}
