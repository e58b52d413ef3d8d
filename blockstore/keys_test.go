package blockstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// encrypted returns a closed store.
func encrypted(t *testing.T) (string, model) {
	if password == "" {
		t.Skip("this test runs with the encrypted ones")
	}
	dir, m := t.TempDir(), model{}
	s := mustOpen(t, dir, Options{})
	fill(t, s, m, 0, 5)
	must(t, s.Close())
	return dir, m
}

func opens(t *testing.T, dir, password string, m model) bool {
	t.Helper()
	s, err := Open(dir, Options{Password: password})
	if errors.Is(err, ErrWrongPassword) {
		return false
	}
	must(t, err)
	m.expectIn(t, s)
	closeClean(t, s)
	return true
}

func TestAPasswordThatDoesNotFitChangesNothing(t *testing.T) {
	dir, _ := encrypted(t)
	plain := t.TempDir()
	s, err := Open(plain, Options{Create: true})
	must(t, errors.Join(err, s.Close()))
	state := func() []byte {
		return append(contentsOf(t, dir, "[fkl]*"), contentsOf(t, dir, "*/*")...)
	}
	before := state()
	for _, c := range []struct {
		dir, password string
		want          error
	}{{dir, "", ErrNeedsPassword}, {dir, "other", ErrWrongPassword}, {plain, password, ErrNotEncrypted}} {
		if _, err := Open(c.dir, Options{Create: true, Password: c.password}); !errors.Is(err, c.want) {
			t.Errorf("got %v, want %v", err, c.want)
		}
	}
	if !bytes.Equal(before, state()) {
		t.Error("the store has changed")
	}
}

func TestAnEditedFormatMakesNoStorePlain(t *testing.T) {
	dir, m := encrypted(t)
	f, err := parseFormat(string(contentsOf(t, dir, formatName)))
	must(t, err)
	edit := func() {
		f.encrypted = false
		must(t, errors.Join(os.WriteFile(dir+"/format", []byte(f.text()), 0o600), os.Remove(dir+"/format.copy")))
	}
	if edit(); !opens(t, dir, password, m) {
		t.Error("the store does not open")
	}
	edit()
	must(t, errors.Join(os.Remove(dir+"/keys"), os.Remove(dir+"/keys.copy")))
	if _, err := open(dir, Options{Create: true, Repair: true}); !errors.Is(err, ErrNotEncrypted) {
		t.Errorf("got %v", err)
	}
}

func TestKeysAreAddedAndRemovedWhileTheStoreIsOpen(t *testing.T) {
	dir, m := encrypted(t)
	s := mustOpen(t, dir, Options{})
	keys, err := openKeys(dir, Options{Password: password, keyCost: cheapKeys})
	must(t, err)
	listed, err := keys.List()
	must(t, err)
	if err := keys.Remove(listed[0].ID); err == nil || !listed[0].Current {
		t.Fatalf("the last key, %+v, was removed", listed[0])
	}
	_, err = keys.Add("second")
	must(t, errors.Join(err, keys.Remove(listed[0].ID)))
	if _, err := keys.Add("third"); !errors.Is(err, ErrWrongPassword) {
		t.Errorf("adding with a key that is gone: %v", err)
	}
	must(t, errors.Join(keys.Close(), os.Remove(dir+"/keys")))
	check(t, s, true)
	closeClean(t, s)
	if opens(t, dir, password, m) || !opens(t, dir, "second", m) {
		t.Error("the wrong password opens the store")
	}
}

func TestChangingAPasswordMayBeCutOffAtEveryOperation(t *testing.T) {
	original, m := encrypted(t)
	for nth, reached := int64(1), true; reached; nth++ {
		var ops atomic.Int64
		dir := copyStore(t, original)
		keys, err := openKeys(dir, Options{Password: password, keyCost: cheapKeys, fault: func(op disk.Op, _ string) error {
			if op != disk.OpRead && ops.Add(1) >= nth {
				return syscall.EIO
			}
			return nil
		}})
		must(t, err)
		_, err = keys.Change("new")
		must(t, keys.Close())
		old, changed := opens(t, dir, password, m), opens(t, dir, "new", m)
		if old == changed || err == nil && old {
			t.Fatalf("operation %d: %v, and the old password opens it: %v, and the new: %v", nth, err, old, changed)
		}
		must(t, os.Remove(dir+"/keys"))
		if opens(t, dir, password, m) != old {
			t.Fatalf("operation %d: the copy of the keys has stayed behind", nth)
		}
		reached = ops.Load() >= nth
	}
}

func TestAForgedKeyCannotExhaustMemory(t *testing.T) {
	dir, _ := encrypted(t)
	ring := contentsOf(t, dir, ringName)
	binary.LittleEndian.PutUint32(ring[12+24:], 1<<31)
	binary.LittleEndian.PutUint32(ring[len(ring)-4:], crc32.ChecksumIEEE(ring[:len(ring)-4]))
	must(t, errors.Join(os.WriteFile(dir+"/keys", ring, 0o600), os.WriteFile(dir+"/keys.copy", ring, 0o600)))
	if _, err := open(dir, Options{}); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "256 MiB") {
		t.Errorf("got %v", err)
	}
}

func FuzzRing(f *testing.F) {
	keys := crypt.NewKeys("store")
	intact := crypt.Ring{Slots: []crypt.Slot{keys.Wrap("a", cheapKeys)}}.Encode(keys)
	f.Add(intact[:len(intact)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		stored := binary.LittleEndian.AppendUint32(body[:len(body):len(body)], crc32.ChecksumIEEE(body))
		if ring, err := crypt.ParseRing(stored); err == nil && ring.Authentic(keys) && string(stored) != string(intact) {
			t.Errorf("%x passes", stored)
		}
	})
}

func TestRepairBringsNoOldPasswordBackWhileTheKeysCannotBeRead(t *testing.T) {
	dir, m := encrypted(t)
	var bad atomic.Bool
	s := mustOpen(t, dir, Options{fault: func(op disk.Op, path string) error {
		if op == disk.OpRead && strings.HasPrefix(filepath.Base(path), ringName) && bad.Load() {
			return syscall.EIO
		}
		return nil
	}})
	keys, err := openKeys(dir, Options{Password: password, keyCost: cheapKeys})
	must(t, err)
	_, err = keys.Change("second")
	must(t, errors.Join(err, keys.Close()))
	bad.Store(true)
	check(t, s, true)
	bad.Store(false)
	must(t, s.Close())
	if opens(t, dir, password, m) || !opens(t, dir, "second", m) {
		t.Error("the wrong password opens the store")
	}
}
