package blockstore

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
)

// Key describes one of the passwords that open an encrypted store.
type Key struct {
	ID      string
	Created time.Time
	// Current marks the one that OpenKeys was given.
	Current bool
}

// Keys changes the passwords of an encrypted store, which may be open meanwhile.
// A change rewrites no data, and a crash leaves it either made or not made.
type Keys struct {
	home     home
	current  crypt.Slot
	password string // of the current key
	cost     crypt.Cost
}

// OpenKeys opens a store's keys with one of its passwords.
func OpenKeys(path, password string) (*Keys, error) {
	return openKeys(path, Options{Password: password})
}

func openKeys(path string, opts Options) (*Keys, error) {
	k := &Keys{password: opts.Password, cost: cmp.Or(opts.keyCost, crypt.DefaultCost)}
	if err := k.home.pin(path, opts.fault); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	f, err := k.home.identify()
	if err == nil {
		k.current, err = k.home.unlock(f.encrypted, opts.Password)
	}
	if errors.Is(err, ErrNotEncrypted) || err == nil && k.home.secrets.Keys == nil {
		err = renamedError{"the store is not encrypted, so it has no keys", ErrNotEncrypted}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, k.home.named(err)), k.Close())
	}
	return k, nil
}

// Close lets go of the store.
func (k *Keys) Close() error { return k.home.lock.Close() }

// List returns the keys, the oldest first.
func (k *Keys) List() ([]Key, error) {
	ring, err := k.home.newestRing()
	keys := make([]Key, len(ring.Slots))
	for i, slot := range ring.Slots {
		keys[i] = k.describe(slot)
	}
	return keys, err
}

func (k *Keys) describe(slot crypt.Slot) Key {
	return Key{ID: slot.ID(), Created: slot.Made, Current: slot.Equal(k.current)}
}

// Add lets another password open the store.
func (k *Keys) Add(password string) (Key, error) {
	slot, err := k.wrap(password, false)
	return k.describe(slot), err
}

// Change replaces the password that OpenKeys was given, in every key that it opens.
func (k *Keys) Change(password string) (Key, error) {
	slot, err := k.wrap(password, true)
	if err == nil {
		k.current, k.password = slot, password
	}
	return k.describe(slot), err
}

func (k *Keys) wrap(password string, replace bool) (slot crypt.Slot, err error) {
	if password == "" {
		return slot, errors.New("the password is empty")
	}
	slot = k.home.secrets.Keys.Wrap(password, k.cost)
	return slot, k.change(func(slots []crypt.Slot) ([]crypt.Slot, error) {
		if replace {
			slots = slices.DeleteFunc(slots, k.opens)
		}
		if len(slots) == crypt.MaxSlots {
			return nil, fmt.Errorf("a store can have %d keys: remove one first", crypt.MaxSlots)
		}
		return append(slots, slot), nil
	})
}

func (k *Keys) opens(slot crypt.Slot) bool {
	return slot.Equal(k.current) || slot.Unwrap(k.home.id, k.password) != nil
}

// Pushed reports whether the store knows of a remote. That has the keys as they were at the last push.
func (k *Keys) Pushed() (bool, error) {
	names, err := k.home.remotesDir().Names()
	return slices.ContainsFunc(names, isMemoryName), err
}

// Remove takes a key away. The last one cannot be removed.
func (k *Keys) Remove(id string) error {
	return k.change(func(slots []crypt.Slot) ([]crypt.Slot, error) {
		at := slices.IndexFunc(slots, func(s crypt.Slot) bool { return s.ID() == id })
		if at < 0 {
			return nil, fmt.Errorf("there is no key %q", id)
		} else if len(slots) == 1 {
			return nil, fmt.Errorf("%s is the last key, and nothing could open the store without it: add another first", id)
		}
		return slices.Delete(slots, at, at+1), nil
	})
}

func (k *Keys) change(edit func([]crypt.Slot) ([]crypt.Slot, error)) error {
	return k.home.named(k.home.withRingLocked(func() error {
		ring, err := k.home.newestRing()
		if err == nil && !slices.ContainsFunc(ring.Slots, k.current.Equal) {
			err = fmt.Errorf("%w: its key has been removed", ErrWrongPassword)
		}
		if err == nil {
			ring.Slots, err = edit(ring.Slots)
		}
		if err == nil {
			err = k.home.concealMemories()
		}
		if err != nil {
			return err
		}
		ring.Generation++
		return k.home.writeRing(ring)
	}))
}
