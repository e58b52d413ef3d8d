package volume

import (
	"errors"
	"syscall"
)

// XattrReader is a volume, or what stands in for one.
type XattrReader interface {
	XattrNames(ID) ([]string, error)
	Xattr(id ID, name string) ([]byte, error)
}

// AllXattrs returns a file's extended attributes, less any that are removed meanwhile.
func AllXattrs(v XattrReader, attr *Attr) (map[string][]byte, error) {
	if !attr.HasXattrs {
		return nil, nil
	}
	names, err := v.XattrNames(attr.ID)
	if err != nil {
		return nil, err
	}
	all := map[string][]byte{}
	for _, name := range names {
		if value, err := v.Xattr(attr.ID, name); err == nil {
			all[name] = value
		} else if !errors.Is(err, syscall.ENODATA) {
			return nil, err
		}
	}
	return all, nil
}
