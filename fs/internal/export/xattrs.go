package export

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// maxXattrBytes keeps a member's extended header within the 64 MiB that tarfile reads back.
const maxXattrBytes = 63 << 20

// ErrXattrsLeftOut matches the Problem of a file that is in the archive, but for some attributes.
var ErrXattrsLeftOut = fmt.Errorf("attributes are past the limit of %d MiB for one file", maxXattrBytes>>20)

// xattrsOf returns as many of a file's attributes as an archive takes, those that grant or deny rights first.
func xattrsOf(v *volume.Volume, attr *volume.Attr) (kept map[string][]byte, leftOut int, err error) {
	if !attr.HasXattrs {
		return nil, 0, nil
	}
	names, err := v.XattrNames(attr.ID)
	if err != nil {
		return nil, 0, err
	}
	// The namespaces security and system sort before trusted and user.
	slices.Sort(names)
	kept, room := map[string][]byte{}, maxXattrBytes
	for _, name := range names {
		switch value, err := v.Xattr(attr.ID, name); {
		case errors.Is(err, syscall.ENODATA): // it has just been removed
		case err != nil:
			return nil, 0, err
		case len(name)+len(value) > room:
			leftOut++
		default:
			kept[name], room = value, room-len(name)-len(value)
		}
	}
	return kept, leftOut, nil
}
