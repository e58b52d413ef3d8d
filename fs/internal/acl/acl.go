// Package acl keeps POSIX access control lists and file modes in step.
//
// In an extended attribute, a list is the 32-bit version 2, then entries of a
// 16-bit tag, 16-bit permissions and a 32-bit id, all little-endian.
package acl

import (
	"encoding/binary"
	"slices"
	"syscall"
)

// The extended attributes that hold the lists.
const (
	AccessXattr  = "system.posix_acl_access"
	DefaultXattr = "system.posix_acl_default"
)

// Tag says whom an entry is for.
type Tag uint16

// The tags, in the order that a list has them.
const (
	Owner Tag = 1 << iota
	User
	OwningGroup
	Group
	Mask
	Other
)

// NoID is the ID of an entry that is for neither a User nor a Group.
const NoID = 1<<32 - 1

// Entry grants permissions: read 4, write 2, execute 1.
type Entry struct {
	Tag  Tag
	Perm uint16
	ID   uint32
}

// ACL is a valid list.
type ACL []Entry

const version, headerSize, entrySize = 2, 4, 8

// Parse returns EINVAL for anything but a valid list or one with no entries.
func Parse(value []byte) (ACL, error) {
	if len(value) < headerSize || (len(value)-headerSize)%entrySize != 0 || binary.LittleEndian.Uint32(value) != version {
		return nil, syscall.EINVAL
	}
	var list ACL
	var seen, previous Tag
	for raw := range slices.Chunk(value[headerSize:], entrySize) {
		e := Entry{Tag(binary.LittleEndian.Uint16(raw)), binary.LittleEndian.Uint16(raw[2:]), binary.LittleEndian.Uint32(raw[4:])}
		repeats := e.Tag == User || e.Tag == Group
		if e.Tag == 0 || e.Tag > Other || e.Tag&(e.Tag-1) != 0 || e.Perm > 7 || e.Tag < previous || e.Tag == previous && !repeats {
			return nil, syscall.EINVAL
		}
		list, seen, previous = append(list, e), seen|e.Tag, e.Tag
	}
	required := Owner | OwningGroup | Other
	if seen&(User|Group) != 0 {
		required |= Mask
	}
	if len(list) > 0 && seen&required != required {
		return nil, syscall.EINVAL
	}
	return list, nil
}

// Encode returns the list as an extended attribute's value.
func (a ACL) Encode() []byte {
	value := binary.LittleEndian.AppendUint32(nil, version)
	for _, e := range a {
		value = binary.LittleEndian.AppendUint16(value, uint16(e.Tag))
		value = binary.LittleEndian.AppendUint16(value, e.Perm)
		value = binary.LittleEndian.AppendUint32(value, e.ID)
	}
	return value
}

// IsExtended reports whether the list says more than a mode can.
func (a ACL) IsExtended() bool { return len(a) > 3 }

// modeEntries returns the entries that mirror a mode's owner, group and other bits.
func (a ACL) modeEntries() [3]*Entry {
	group := slices.IndexFunc(a, func(e Entry) bool { return e.Tag == Mask })
	if group < 0 {
		group = 1
	}
	return [3]*Entry{&a[0], &a[group], &a[len(a)-1]}
}

// Mode returns mode with the permission bits that a list with entries implies.
func (a ACL) Mode(mode uint32) uint32 {
	var perm uint32
	for _, e := range a.modeEntries() {
		perm = perm<<3 | uint32(e.Perm)
	}
	return mode&^0o777 | perm
}

// Chmod makes a list with entries mirror mode.
func (a ACL) Chmod(mode uint32) {
	for i, e := range a.modeEntries() {
		e.Perm = uint16(mode >> (6 - 3*i) & 7)
	}
}
