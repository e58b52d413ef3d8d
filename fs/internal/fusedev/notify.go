package fusedev

import (
	"encoding/binary"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// InvalidateAttr has the kernel ask again for a file's attributes. It never waits.
func (d *Device) InvalidateAttr(node uint64) { d.InvalidatePages(node, -1, 0) }

// InvalidatePages has the kernel write back and drop a range of a file's pages;
// length 0 is all the rest. It reports whether the kernel knows the file.
func (d *Device) InvalidatePages(node uint64, offset, length int64) bool {
	return d.notify(fuse.NOTIFY_INVAL_INODE, words(node, uint64(offset), uint64(length)))
}

// InvalidateName has the kernel look a name up again.
func (d *Device) InvalidateName(dir uint64, name string) {
	body := binary.NativeEndian.AppendUint32(words(dir), uint32(len(name)))
	d.notify(fuse.NOTIFY_INVAL_ENTRY, slices.Concat(body, make([]byte, 4), []byte(name), []byte{0}))
}

// AwaitLock returns when a regular file's lock in the kernel has been free. The
// kernel takes it before it finds that the file is no directory.
func (d *Device) AwaitLock(file uint64) { d.InvalidateName(file, "-") }

func words(numbers ...uint64) (buf []byte) {
	for _, n := range numbers {
		buf = binary.NativeEndian.AppendUint64(buf, n)
	}
	return buf
}

// notify fails when the kernel has nothing to forget, or the mount is gone.
func (d *Device) notify(code int32, body []byte) bool {
	message := binary.NativeEndian.AppendUint32(nil, uint32(replyHeaderSize+len(body)))
	message = append(binary.NativeEndian.AppendUint32(message, uint32(-code)), words(0)...)
	d.mu.RLock()
	defer d.mu.RUnlock()
	_, err := unix.Write(d.fd, append(message, body...))
	return err == nil
}
