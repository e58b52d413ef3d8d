package acl

import (
	"bytes"
	"testing"
)

var named = ACL{{Owner, 6, NoID}, {User, 7, 5}, {OwningGroup, 4, NoID}, {Mask, 5, NoID}, {Other, 0, NoID}}

func TestInvalidListsAreRefused(t *testing.T) {
	for name, list := range map[string]ACL{
		"no mask":      {named[0], named[1], named[2], named[4]},
		"no owner":     named[1:],
		"out of order": {named[2], named[0], named[4]},
		"two owners":   {named[0], named[0], named[2], named[4]},
	} {
		if _, err := Parse(list.Encode()); err == nil {
			t.Errorf("a list with %s passes", name)
		}
	}
}

func FuzzModeStaysInStep(f *testing.F) {
	f.Add(named.Encode(), uint32(0o4751))
	f.Add(ACL{named[0], named[2], named[4]}.Encode(), uint32(0o640))
	f.Fuzz(func(t *testing.T, value []byte, mode uint32) {
		list, err := Parse(value)
		if err != nil || len(list) == 0 {
			return
		}
		if !bytes.Equal(list.Encode(), value) {
			t.Errorf("%x parses as %v", value, list)
		}
		if list.Chmod(mode); list.Mode(mode^0o777) != mode {
			t.Errorf("%v does not mirror %o", list, mode)
		}
	})
}
