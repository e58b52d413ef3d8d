package archive

import "github.com/rdcfs/rdcfs/fs/internal/tarfile"

// member is a file in a tar stream.
type member struct {
	metadata
	name     string
	hardLink bool     // to the member that target names
	extents  []extent // where the data that follows belongs
	content  int64    // the size of an exported regular file, even as a hard link
}

func memberOf(t *tarfile.Member) *member {
	return &member{name: t.Name, hardLink: t.HardLink, extents: t.Extents, metadata: metadata{
		mode: t.Mode, uid: t.UID, gid: t.GID, device: t.Device, size: t.Size, target: t.Target,
		atime: t.Atime, mtime: t.Mtime, xattrs: t.Xattrs,
	}}
}

// encode returns all that comes before the member's data.
func (m *member) encode() ([]byte, error) {
	t := tarfile.Member{
		Name: m.name, HardLink: m.hardLink, Extents: m.extents,
		Mode: m.mode, UID: m.uid, GID: m.gid, Device: m.device, Size: m.size, Target: m.target,
		Atime: m.atime, Mtime: m.mtime, Xattrs: m.xattrs,
	}
	return t.Encode()
}
