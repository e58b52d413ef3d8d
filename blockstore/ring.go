package blockstore

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// The ring of keys is stored twice. A change replaces one file and then the
// other, and the later generation counts.
const ringName, ringCopyName, ringLockName = "keys", "keys.copy", "keys.lock"

var ringNames = []string{ringName, ringCopyName}

func (h *home) readRing(name string) (crypt.Ring, error) {
	stored, err := h.dir.ReadFile(name, crypt.MaxRingSize+1)
	if err != nil {
		return crypt.Ring{}, err
	}
	ring, err := crypt.ParseRing(stored)
	if err != nil {
		return ring, disk.Damagef("%s is unusable: %v", name, err)
	}
	return ring, nil
}

// readRings returns those that can be parsed, the newest first, and why any cannot.
func (h *home) readRings() (rings []crypt.Ring, err error) {
	for _, name := range ringNames {
		ring, readErr := h.readRing(name)
		if readErr == nil {
			rings = append(rings, ring)
		} else if err == nil || errors.Is(err, fs.ErrNotExist) || isUnavailable(readErr) {
			err = readErr
		}
	}
	slices.SortStableFunc(rings, func(a, b crypt.Ring) int { return cmp.Compare(b.Generation, a.Generation) })
	return rings, err
}

// isUnavailable reports whether a file that could not be read may be sound.
func isUnavailable(err error) bool {
	return err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, fs.ErrNotExist)
}

// unlock gets the keys, and returns the slot that the password has opened. A
// store that has keys is encrypted, whatever its format file says.
func (h *home) unlock(encrypted bool, password string) (crypt.Slot, error) {
	rings, err := h.readRings()
	if encrypted && len(rings) == 0 && password != "" {
		if errors.Is(err, fs.ErrNotExist) {
			err = disk.Damagef("both %s and %s are missing: put one back from a copy of the store", ringName, ringCopyName)
		}
		return crypt.Slot{}, err
	}
	return h.unlockWith(rings, encrypted || len(rings) > 0, password)
}

func (h *home) unlockWith(rings []crypt.Ring, encrypted bool, password string) (crypt.Slot, error) {
	switch {
	case !encrypted && password == "":
		return crypt.Slot{}, nil
	case !encrypted:
		return crypt.Slot{}, ErrNotEncrypted
	case password == "":
		return crypt.Slot{}, ErrNeedsPassword
	}
	var tried []crypt.Slot
	for _, ring := range rings {
		for _, slot := range ring.Slots {
			if slices.ContainsFunc(tried, slot.Equal) {
				continue
			}
			tried = append(tried, slot)
			keys := slot.Unwrap(h.id, password)
			if keys == nil {
				continue
			}
			newest := slices.IndexFunc(rings, func(r crypt.Ring) bool { return r.Authentic(keys) })
			if newest < 0 {
				return slot, disk.Damagef("the keys have been tampered with")
			} else if slices.ContainsFunc(rings[newest].Slots, slot.Equal) {
				h.secrets.Keys, h.ring = keys, rings[newest].Stored()
				return slot, nil
			}
		}
	}
	return crypt.Slot{}, ErrWrongPassword
}

// newestRing reads the keys again, since they can be changed while the store is open.
func (h *home) newestRing() (crypt.Ring, error) {
	known, err := crypt.ParseRing(h.ring)
	rings, readErr := h.readRings()
	for _, ring := range rings {
		if ring.Generation >= known.Generation && ring.Authentic(h.secrets.Keys) {
			return ring, nil
		}
	}
	// The known ring makes up for lost files, but must not replace a newer one.
	if isUnavailable(readErr) {
		return known, readErr
	}
	return known, err
}

func (h *home) writeRing(ring crypt.Ring) error {
	stored := ring.Encode(h.secrets.Keys)
	for _, name := range ringNames {
		if err := h.dir.WriteFile(name, stored); err != nil {
			return err
		}
		h.ring = stored
	}
	return nil
}

// withRingLocked keeps two changes of the keys apart.
func (h *home) withRingLocked(change func() error) error {
	lock, err := h.dir.Edit(ringLockName)
	if err != nil {
		return err
	}
	if err = lock.Lock(); err == nil {
		err = change()
	}
	return errors.Join(err, lock.Close())
}

// checkRings compares the two files with the newest ring. One that a crash has
// left a generation behind is not damaged, but goes too, with its old passwords.
func (h *home) checkRings(repair bool) (found []Finding) {
	if h.secrets.Keys == nil {
		return nil
	}
	for _, name := range ringNames {
		ring, err := h.readRing(name)
		if newest, _ := h.newestRing(); err == nil && bytes.Equal(ring.Stored(), newest.Stored()) {
			continue
		}
		repaired := repair && h.withRingLocked(func() error {
			newest, err := h.newestRing()
			if err != nil {
				return err
			}
			return h.dir.WriteFile(name, newest.Stored())
		}) == nil
		if err != nil || !ring.Authentic(h.secrets.Keys) {
			found = append(found, Finding{Problem: name + " is missing or damaged", Repaired: repaired})
		}
	}
	if repair {
		if err := h.concealMemories(); err != nil {
			found = append(found, Finding{Problem: "remotes/ may hold old keys, or an address in the clear: " + h.named(err).Error()})
		}
	}
	return found
}

// Encrypted reports whether the store is.
func (s *Store) Encrypted() bool { return s.secrets.Keys != nil }
