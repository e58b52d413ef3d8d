package fs_test

import (
	"errors"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func TestAPasswordOpensWhicheverWayItsAccentsAreComposed(t *testing.T) {
	store := t.TempDir()
	asked := 0
	ctx := admin.WithPassword(t.Context(), func(string) (string, error) {
		asked++
		return "caf\u00e9", nil
	})
	if err := errors.Join(admin.Init(ctx, store, admin.InitOptions{}), admin.SetSetting(ctx, store, "parity", "off")); err != nil || asked != 1 {
		t.Fatalf("asked %d times: %v", asked, err)
	}
	for password, want := range map[string]error{"cafe\u0301": nil, "cafe": blockstore.ErrWrongPassword, "": blockstore.ErrNeedsPassword} {
		v, err := fs.Open(store, fs.Options{Password: password})
		if err == nil {
			err = v.Close()
		}
		if !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", password, err, want)
		}
	}
}
