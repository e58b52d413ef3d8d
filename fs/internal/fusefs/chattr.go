package fusefs

// The ioctls of chattr(1) and lsattr(1). The kernel does not learn the flags of
// a file on FUSE, so it is the volume that enforces them.

import (
	"encoding/binary"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// flagBits numbers the flags for one of the kernel's two interfaces.
type flagBits map[catalog.Flags]uint32

var (
	inodeBits = flagBits{catalog.Immutable: 0x10, catalog.AppendOnly: 0x20, catalog.NoDump: 0x40, catalog.NoAtime: 0x80}
	// xfsBits are the first field of a struct fsxattr.
	xfsBits = flagBits{catalog.Immutable: 0x08, catalog.AppendOnly: 0x10, catalog.NoAtime: 0x40, catalog.NoDump: 0x80}
)

// The commands, without the direction and size in their upper half, which vary with the architecture.
const (
	getFlags, setFlags     = 'f'<<8 | 1, 'f'<<8 | 2
	getFsxattr, setFsxattr = 'X'<<8 | 31, 'X'<<8 | 32
)

func (bits flagBits) encode(flags catalog.Flags) (word uint32) {
	for flag, bit := range bits {
		if flags&flag != 0 {
			word |= bit
		}
	}
	return word
}

// decode refuses all that is not kept: other flags, and a struct fsxattr's project and sizes.
func (bits flagBits) decode(argument []byte) (flags catalog.Flags, err error) {
	word := binary.NativeEndian.Uint32(argument)
	for flag, bit := range bits {
		if word&bit != 0 {
			flags, word = flags|flag, word&^bit
		}
	}
	for _, b := range argument[4:] {
		word |= uint32(b)
	}
	if word != 0 {
		return 0, syscall.EOPNOTSUPP
	}
	return flags, nil
}

// replyFlags answers the commands that read.
func replyFlags(in *fuse.IoctlIn, attr *volume.Attr, dst []byte) fuse.Status {
	bits := inodeBits
	switch command := uint16(in.Cmd); {
	case command != getFlags && command != getFsxattr || len(dst) < 4:
		return fuse.Status(syscall.ENOTTY)
	case command == getFsxattr:
		bits = xfsBits
	}
	clear(dst)
	binary.NativeEndian.PutUint32(dst, bits.encode(attr.Flags))
	return fuse.OK
}

func (a *adapter) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, argument []byte, _ *fuse.IoctlOut, dst []byte) fuse.Status {
	defer a.time("ioctl").stop()
	attr, err := a.v.Attr(node(&in.InHeader))
	if err != nil {
		return a.status(err)
	}
	var flags catalog.Flags
	switch command := uint16(in.Cmd); {
	case command == setFlags && len(argument) >= 4:
		flags, err = inodeBits.decode(argument[:4])
	case command == setFsxattr && len(argument) >= 4:
		flags, err = xfsBits.decode(argument)
	default:
		return replyFlags(in, &attr, dst)
	}
	if err == nil {
		err = a.setFlags(&in.Caller, &attr, flags)
	}
	return a.status(err)
}

func (a *adapter) setFlags(caller *fuse.Caller, attr *volume.Attr, flags catalog.Flags) error {
	// Before Linux 5.13, the kernel checks none of this.
	protection := (flags ^ attr.Flags) & (catalog.Immutable | catalog.AppendOnly)
	switch {
	case a.mountHas(unix.MS_RDONLY):
		return syscall.EROFS
	case caller.Uid != attr.UID && !isCapable(caller, unix.CAP_FOWNER), protection != 0 && !isCapable(caller, unix.CAP_LINUX_IMMUTABLE):
		return syscall.EPERM
	}
	// What has been written so far must still get in. The kernel holds the file's lock.
	if file := uint64(attr.ID); protection != 0 && a.writers.has(attr.ID) {
		a.kernel.Aside(func() {
			a.kernel.InvalidatePages(file, 0, 0)
			a.awaitBacklog([]uint64{file})
		})
	}
	defer a.ForgetAttr(attr.ID)
	return a.v.SetFlags(attr.ID, flags, optional(time.Now(), ownsCtime(attr)))
}

// isStamp reports whether a request only sets times that a file's flags allow:
// those of an earlier change, or for a file that may grow, the present.
func (a *adapter) isStamp(in *fuse.SetAttrIn) bool {
	attr, err := a.v.Attr(node(&in.InHeader))
	if err != nil {
		return false
	}
	const report = fuse.FATTR_MTIME | fuse.FATTR_CTIME
	mtime, _ := in.GetMTime()
	ctime, _ := in.GetCTime()
	isTouch := in.Valid&fuse.FATTR_ATIME_NOW != 0 && (in.Valid&fuse.FATTR_MTIME_NOW != 0 || mtime.Equal(ctime))
	return in.Valid == report|fuse.FATTR_FH || in.Valid == report && mtime.Equal(attr.Mtime) || isTouch && attr.Flags&catalog.Immutable == 0
}
