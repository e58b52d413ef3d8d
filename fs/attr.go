package fs

import (
	"io/fs"
	"math"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

func (v *Volume) change(id volume.ID, c volume.Change) error {
	n := v.open.acquire(id)
	defer v.open.release(n)
	return n.change(c)
}

// Chmod sets a file's permissions, and its setuid, setgid and sticky bits.
func (v *Volume) Chmod(name string, mode fs.FileMode) error {
	return v.doFile("chmod", name, true, func(attr *volume.Attr) error {
		return v.change(attr.ID, volume.Change{Mode: new(unixMode(mode))})
	})
}

// Chown sets a file's owner and group; -1 leaves one as it is. As on Linux, an
// executable loses its setuid and setgid bits.
func (v *Volume) Chown(name string, uid, gid int) error {
	return v.doFile("chown", name, true, func(attr *volume.Attr) error {
		if min(uid, gid) < -1 || int64(max(uid, gid)) >= math.MaxUint32 {
			return syscall.EINVAL
		}
		c := volume.Change{DropPrivileges: true}
		if uid != -1 {
			c.UID = new(uint32(uid))
		}
		if gid != -1 {
			c.GID = new(uint32(gid))
		}
		return v.change(attr.ID, c)
	})
}

// Chtimes sets a file's access and modification times. A zero time leaves one as it is.
func (v *Volume) Chtimes(name string, atime, mtime time.Time) error {
	return v.doFile("chtimes", name, true, func(attr *volume.Attr) error {
		var c volume.Change
		if !atime.IsZero() {
			c.Atime = &atime
		}
		if !mtime.IsZero() {
			c.Mtime = &mtime
		}
		return v.change(attr.ID, c)
	})
}

// SetCodec sets the codec for later writes to a file, or for the files later
// made in a directory. It recodes nothing. The zero Codec is the volume's default.
func (v *Volume) SetCodec(name string, c codec.Codec) error {
	return v.doFile("setcodec", name, true, func(attr *volume.Attr) error {
		if c != 0 && !c.Valid() {
			return syscall.EINVAL
		}
		return v.core.SetCodec(attr.ID, c)
	})
}

// Codec returns the codec for later writes to a file, or for new files in a directory.
func (v *Volume) Codec(name string) (c codec.Codec, err error) {
	err = v.doFile("codec", name, true, func(attr *volume.Attr) error {
		c = v.core.CodecOf(&attr.Inode)
		return nil
	})
	return c, err
}
