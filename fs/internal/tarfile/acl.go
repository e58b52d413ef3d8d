package tarfile

import (
	"cmp"
	"fmt"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/rdcfs/rdcfs/fs/internal/acl"
)

// aclRecords names the pax record that holds each list as text.
var aclRecords = map[string]string{acl.AccessXattr: aclPrefix + "access", acl.DefaultXattr: aclPrefix + "default"}

const permissionLetters = "rwx"

var tagNames = map[acl.Tag]string{
	acl.Owner: "user", acl.User: "user", acl.OwningGroup: "group", acl.Group: "group", acl.Mask: "mask", acl.Other: "other",
}

// formatACL writes a list as getfacl -n does.
func formatACL(list acl.ACL) string {
	var text []byte
	for _, e := range list {
		text = append(text, tagNames[e.Tag]+":"...)
		if e.Tag == acl.User || e.Tag == acl.Group {
			text = strconv.AppendUint(text, uint64(e.ID), 10)
		}
		text = append(text, ':')
		for i, letter := range []byte(permissionLetters) {
			if e.Perm&(4>>i) == 0 {
				letter = '-'
			}
			text = append(text, letter)
		}
		text = append(text, '\n')
	}
	return string(text)
}

// account is a user or group that a list names.
type account struct {
	tag  acl.Tag
	name string
}

// accounts remembers what the host's databases said. Unknown names have acl.NoID.
type accounts map[account]uint32

func (known accounts) id(a account) uint32 {
	if id, err := strconv.ParseUint(a.name, 10, 32); err == nil {
		return uint32(id)
	} else if id, ok := known[a]; ok {
		return id
	}
	var digits string
	if a.tag == acl.User {
		if u, err := user.Lookup(a.name); err == nil {
			digits = u.Uid
		}
	} else if g, err := user.LookupGroup(a.name); err == nil {
		digits = g.Gid
	}
	known[a] = acl.NoID
	if id, err := strconv.ParseUint(digits, 10, 32); err == nil {
		known[a] = uint32(id)
	}
	return known[a]
}

// maxACLEntries is what fits in an extended attribute.
const maxACLEntries = 8191

// parseACL reads entries of the form TAG:NAME:PERMISSIONS, to which star and
// bsdtar add :ID. It leaves out, and returns, the names that the host lacks.
func (known accounts) parseACL(text string) (list acl.ACL, unknown []string, err error) {
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == ',' }) {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		if len(list)+len(unknown) == maxACLEntries {
			return nil, nil, fmt.Errorf("its access list is past the limit of %d entries", maxACLEntries)
		}
		parts := strings.SplitN(line, ":", 5)
		if len(parts) == 2 {
			parts = []string{parts[0], "", parts[1]}
		}
		if len(parts) < 3 || len(parts) > 4 || strings.Trim(parts[2], permissionLetters+"-") != "" {
			return nil, nil, fmt.Errorf("%.80q is no entry of an access list", line)
		}
		e := acl.Entry{Tag: tagOf(parts[0], parts[1] != ""), ID: acl.NoID}
		for i, letter := range permissionLetters {
			if strings.ContainsRune(parts[2], letter) {
				e.Perm |= 4 >> i
			}
		}
		if e.Tag == acl.User || e.Tag == acl.Group {
			name := parts[1]
			if len(parts) == 4 {
				name = parts[3]
			}
			if e.ID = known.id(account{e.Tag, name}); e.ID == acl.NoID {
				unknown = append(unknown, name)
				continue
			}
		}
		list = append(list, e)
	}
	slices.SortFunc(list, func(a, b acl.Entry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	return list, unknown, nil
}

// tagOf returns 0, which no valid list has, for an unknown word.
func tagOf(word string, named bool) acl.Tag {
	for tag, name := range tagNames {
		if (word == name || word == name[:1]) && named == (tag == acl.User || tag == acl.Group) {
			return tag
		}
	}
	return 0
}
