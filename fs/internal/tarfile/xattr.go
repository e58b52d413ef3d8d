package tarfile

import (
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
)

// A record's key ends at "=", so GNU tar escapes that in attribute names.
var (
	escapeXattr   = strings.NewReplacer("%", "%25", "=", "%3D")
	unescapeXattr = strings.NewReplacer("%25", "%", "%3D", "=")
)

// decodeXattrs fills in a member's attributes from its records.
func (known accounts) decodeXattrs(m *Member, all records) error {
	m.Xattrs = map[string][]byte{}
	for key, value := range all {
		if name, ok := strings.CutPrefix(key, bsdXattrPrefix); ok {
			plainName, nameErr := url.PathUnescape(name)
			plain, err := base64.RawStdEncoding.AppendDecode([]byte{}, []byte(strings.TrimRight(value, "=")))
			if errors.Join(nameErr, err) != nil {
				return fmt.Errorf("its attribute %.80q is malformed", name)
			}
			m.Xattrs[plainName] = plain
		} else if name, ok := strings.CutPrefix(key, xattrPrefix); ok {
			// bsdtar repeats each attribute in GNU tar's form, but with its own escapes.
			if _, repeated := all[bsdXattrPrefix+name]; !repeated {
				m.Xattrs[unescapeXattr.Replace(name)] = append([]byte{}, value...)
			}
		}
	}
	const selinuxXattr = "security.selinux"
	if label := all[selinuxRecord]; label != "" && m.Xattrs[selinuxXattr] == nil {
		m.Xattrs[selinuxXattr] = []byte(label + "\x00")
	}
	for name, key := range aclRecords {
		// The binary form has numbers, which mean the same on every host.
		if all[key] == "" || m.Xattrs[name] != nil {
			continue
		}
		list, unknown, err := known.parseACL(all[key])
		if err != nil {
			return err
		}
		m.Xattrs[name], m.UnknownAccounts = list.Encode(), append(m.UnknownAccounts, unknown...)
	}
	slices.Sort(m.UnknownAccounts)
	m.UnknownAccounts = slices.Compact(m.UnknownAccounts)
	return nil
}

// appendXattrs adds a record for each attribute, as GNU tar would.
func appendXattrs(dst []byte, xattrs map[string][]byte) ([]byte, error) {
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		key, isACL := aclRecords[name]
		if !isACL {
			dst = appendRecord(dst, xattrPrefix+escapeXattr.Replace(name), string(xattrs[name]))
			continue
		}
		list, err := acl.Parse(xattrs[name])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		dst = appendRecord(dst, key, formatACL(list))
	}
	return dst, nil
}
