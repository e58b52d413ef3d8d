package archive

import "github.com/rdcfs/rdcfs/fs/internal/tarfile"

// member is a file in a tar stream.
type member struct {
	metadata
	name     string
	hardLink bool             // to the member that target names
	extents  []tarfile.Extent // where the data that follows belongs
}

func memberOf(t *tarfile.Member) *member {
	return &member{name: t.Name, hardLink: t.HardLink, extents: t.Extents, metadata: metadata{
		mode: t.Mode, uid: t.UID, gid: t.GID, device: t.Device, size: t.Size, target: t.Target,
		atime: t.Atime, mtime: t.Mtime, xattrs: t.Xattrs,
	}}
}
