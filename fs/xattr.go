package fs

import (
	"bytes"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Xattr returns the value of a file's extended attribute, or ENODATA. The
// attribute's name is as on Linux, such as "user.note" or "system.posix_acl_access".
func (v *Volume) Xattr(name, attr string) (value []byte, err error) {
	err = v.doFile("getxattr", name, true, func(file *volume.Attr) error {
		value, err = v.core.Xattr(file.ID, attr)
		return err
	})
	return bytes.Clone(value), err
}

// XattrNames lists a file's extended attributes.
func (v *Volume) XattrNames(name string) (attrs []string, err error) {
	err = v.doFile("listxattr", name, true, func(file *volume.Attr) error {
		attrs, err = v.core.XattrNames(file.ID)
		return err
	})
	return attrs, err
}

// SetXattr gives a file an extended attribute of up to 64 KiB, or replaces its
// value. A nil value is an empty one. An access list sets the mode too.
func (v *Volume) SetXattr(name, attr string, value []byte) error {
	return v.changeXattr("setxattr", name, volume.XattrChange{Name: attr, Value: append([]byte{}, value...)})
}

// RemoveXattr removes an extended attribute, or returns ENODATA.
func (v *Volume) RemoveXattr(name, attr string) error {
	return v.changeXattr("removexattr", name, volume.XattrChange{Name: attr})
}

func (v *Volume) changeXattr(op, name string, c volume.XattrChange) error {
	return v.doFile(op, name, true, func(file *volume.Attr) error { return v.core.SetXattr(file.ID, c) })
}
