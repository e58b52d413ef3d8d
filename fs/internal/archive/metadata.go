package archive

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// xattrs maps names to values, none of which is nil.
type xattrs map[string][]byte

func (all xattrs) size() (bytes int64) {
	for name, value := range all {
		bytes += int64(len(name) + len(value))
	}
	return bytes
}

// metadata is all that a source says of a file, but for its content.
type metadata struct {
	mode, uid, gid, device uint32

	links        uint32 // 0 if unknown
	size         int64  // of a regular file
	target       string
	atime, mtime time.Time
	xattrs       xattrs
}

func (m *metadata) fileType() uint32 { return m.mode & syscall.S_IFMT }
func (m *metadata) isDir() bool      { return m.fileType() == syscall.S_IFDIR }
func (m *metadata) isRegular() bool  { return m.fileType() == syscall.S_IFREG }
func (m *metadata) isSymlink() bool  { return m.fileType() == syscall.S_IFLNK }

func (m *metadata) isDevice() bool {
	return m.fileType() == syscall.S_IFCHR || m.fileType() == syscall.S_IFBLK
}

func (m *metadata) newFile() volume.NewFile {
	return volume.NewFile{Mode: m.mode, UID: m.uid, GID: m.gid, Device: m.device, Target: m.target}
}

// wholeFile lacks the data.
func (m *metadata) wholeFile() volume.WholeFile {
	return volume.WholeFile{NewFile: m.newFile(), Atime: m.atime, Mtime: m.mtime, Xattrs: m.xattrs}
}

// sameContent reports whether old can stand for the file without its being read.
func (m *metadata) sameContent(old *volume.Attr) bool {
	if old.Type() != m.fileType() {
		return false
	} else if m.isRegular() {
		return old.Size == m.size && old.Mtime.Equal(m.mtime)
	}
	return old.Target == m.target && old.Device == m.device
}

// staleTime returns an mtime that makes the next import copy a file again.
func staleTime(mtime time.Time) time.Time { return mtime.Add(-time.Nanosecond) }

// The kernel's limits on an attribute's name and value, and on the list of names.
const maxXattrName, maxXattrValue, maxXattrList = 255, 64 << 10, 64 << 10

func isACL(name string) bool { return name == acl.AccessXattr || name == acl.DefaultXattr }

func isStorable(name string) bool {
	namespace, rest, _ := strings.Cut(name, ".")
	return (namespace == "user" || namespace == "trusted" || namespace == "security") &&
		rest != "" && !strings.ContainsRune(rest, 0) && name != volume.CodecXattr
}

// normalize puts m in the form that the volume would give it, so that the two
// compare equal on the next run. It returns the attributes that had to go:
// those that mean nothing on Linux, and those that are too large.
func (m *metadata) normalize() (dropped, tooLarge []string, err error) {
	if m.isSymlink() {
		m.mode |= 0o777
	}
	listSize := 0
	for name, value := range m.xattrs {
		listSize += len(name) + 1
		switch {
		case isACL(name):
			if err := m.normalizeACL(name, value); err != nil {
				return nil, nil, fmt.Errorf("%s: %w", name, err)
			}
		case !isStorable(name):
			delete(m.xattrs, name)
			dropped = append(dropped, name)
		case len(name) > maxXattrName || len(value) > maxXattrValue:
			delete(m.xattrs, name)
			tooLarge = append(tooLarge, name)
		}
	}
	if listSize > maxXattrList {
		return nil, nil, fmt.Errorf("the names of its attributes are past the limit of %d KiB together", maxXattrList>>10)
	}
	slices.Sort(dropped)
	slices.Sort(tooLarge)
	return dropped, tooLarge, nil
}

func (m *metadata) normalizeACL(name string, value []byte) error {
	list, err := acl.Parse(value)
	switch {
	case len(value) > maxXattrValue:
		return syscall.E2BIG
	case err != nil:
		return err
	case len(list) == 0 || m.isSymlink() || name == acl.DefaultXattr && !m.isDir():
		delete(m.xattrs, name)
	case name == acl.AccessXattr:
		if m.mode = list.Mode(m.mode); !list.IsExtended() {
			delete(m.xattrs, name)
		}
	}
	return nil
}

// describe returns the metadata of a file in the volume.
func describe(v readable, attr *volume.Attr) (metadata, error) {
	m := metadata{
		mode: attr.Mode, uid: attr.UID, gid: attr.GID, device: attr.Device, links: attr.Links,
		target: attr.Target, atime: attr.Atime, mtime: attr.Mtime,
	}
	if attr.IsRegular() {
		m.size = attr.Size
	}
	var err error
	m.xattrs, err = volume.AllXattrs(v, attr)
	return m, err
}

// sameAttributes leaves out the access time, which reading the source may change.
func (m *metadata) sameAttributes(other *metadata) bool {
	return m.mode == other.mode && m.uid == other.uid && m.gid == other.gid && m.mtime.Equal(other.mtime) &&
		maps.EqualFunc(m.xattrs, other.xattrs, bytes.Equal)
}

// applyTo sets the attributes of a file that has the extended attributes old,
// and the size unless that is nil.
func (m *metadata) applyTo(v target, id volume.ID, old xattrs, size *int64) error {
	for name := range old {
		if m.xattrs[name] == nil {
			if err := v.SetXattr(id, volume.XattrChange{Name: name}); err != nil {
				return err
			}
		}
	}
	for name, value := range m.xattrs {
		if old[name] == nil || !bytes.Equal(old[name], value) {
			if err := v.SetXattr(id, volume.XattrChange{Name: name, Value: value}); err != nil {
				return err
			}
		}
	}
	return v.SetAttr(id, volume.Change{
		Mode: &m.mode, UID: &m.uid, GID: &m.gid, Size: size, Atime: &m.atime, Mtime: &m.mtime, Ctime: new(time.Now()),
	})
}
